"""Motion data packed from each format's published layout, and put into MP4 files."""

import struct

import numpy as np

TICKS = 1_000_000  # in a second of a data track


def box(kind, *parts):
    body = b"".join(parts)
    return struct.pack(">I4s", 8 + len(body), kind) + body


def _table(kind, rows, prefix=b""):
    rows = np.array(rows, ">u4")
    return box(kind, bytes(4), prefix, struct.pack(">I", len(rows)), rows.tobytes())


def add_to_movie(path, first=b"", last=b"", media=b""):
    """Boxes for the index, which must end the file. `media` starts 8 bytes after where it was."""
    content = path.read_bytes()
    start = content.rindex(b"moov") - 4
    index = box(b"moov", first, content[start + 8 :], last)
    path.write_bytes(content[:start] + box(b"mdat", media) + index)
    return path


def add_data_track(path, kind, samples):
    """`samples` are (seconds, bytes), in order and from 0."""
    ticks = [round(time * TICKS) for time, _ in samples]
    steps = [*np.diff(ticks), ticks[-1] - ticks[-2]]
    tables = box(
        b"stbl",
        box(b"stsd", struct.pack(">II", 0, 1), box(kind, bytes(6), b"\0\1")),
        _table(b"stts", [(1, step) for step in steps]),
        _table(b"stsc", [(1, len(samples), 1)]),
        _table(b"stsz", [len(content) for _, content in samples], prefix=bytes(4)),
        _table(b"stco", [path.read_bytes().rindex(b"moov") + 4]),
    )
    media = box(
        b"mdia",
        box(b"mdhd", bytes(12), struct.pack(">II", TICKS, sum(steps)), bytes(4)),
        box(b"hdlr", bytes(8), b"meta", bytes(13)),
        box(b"minf", box(b"nmhd", bytes(4)), tables),
    )
    header = box(b"tkhd", b"\0\0\0\3", bytes(8), struct.pack(">I", 9), bytes(68))
    track = box(b"trak", header, media)
    return add_to_movie(path, last=track, media=b"".join(content for _, content in samples))


def camm(kind, layout, *values):
    return struct.pack(f"<HH{layout}", 0, kind, *values)


def gpmf(key, kind, size, body):
    header = struct.pack(">4scBH", key, kind, size, len(body) // size)
    return header + body + bytes(-len(body) % 4)


def gpmf_payload(*streams):
    """Each stream is a list of items."""
    return gpmf(b"DEVC", b"\0", 4, b"".join(gpmf(b"STRM", b"\0", 4, b"".join(s)) for s in streams))


def gpmf_stream(key, rows, scale, stamp=None):
    rows = np.round(np.multiply(rows, scale)).astype(">i2")
    stamps = [] if stamp is None else [gpmf(b"STMP", b"J", 8, round(stamp * 1e6).to_bytes(8))]
    samples = gpmf(key, b"s", rows[0].nbytes, rows.tobytes())
    return [*stamps, gpmf(b"SCAL", b"s", 2, scale.to_bytes(2)), samples]


def theta_table(layout, rows, order="<"):
    entries = [struct.pack(order + layout, *row) for row in rows]
    header = struct.pack(f"{order}IHHH6x", len(rows), 200, len(entries[0]), 0x0123)
    return header + b"".join(entries)
