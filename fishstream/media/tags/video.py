"""Adds to a finished video file the metadata that FFmpeg's muxers cannot write.

That is the spherical tags, HDR10 data, the ambisonic layout, QuickTime keys, and a GPS track in
Google's Camera Motion Metadata (CAMM) format. In our MP4 files the `moov` box follows the media
data, so it can grow without changing any chunk offset.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

from fishstream.media.tags import mp4
from fishstream.media.tags.hdr10 import Hdr10Metadata
from fishstream.media.tags.matroska import set_video_elements
from fishstream.media.tags.mp4 import make_box
from fishstream.media.tags.spatial_audio import AmbisonicLayout
from fishstream.media.tags.spherical import add_spherical_boxes, spherical_elements
from fishstream.media.telemetry.samples import GpsFix
from fishstream.settings import Settings

MP4_MUXERS = ("mp4", "mov")
MATROSKA_MUXERS = ("matroska", "webm")

# Fields of MP4 boxes.
VERSION_0 = bytes(4)  # a box's version and flags
VERSION_1 = b"\1\0\0\0"  # its times have 64 bits
VERSION_1_ENABLED = b"\1\0\0\3"
IDENTITY_MATRIX = struct.pack(">9I", 1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)
UTF8_TEXT = struct.pack(">2I", 1, 0)  # a QuickTime value's type and language
ENGLISH = 0x15C7
UNKNOWN_LANGUAGE = 0x55C4
OVERHEAD_BYTES_PER_KEY = 32

# A CAMM sample is its type and then its values.
CAMM_EXPOSURE_TYPE, CAMM_POSITION_TYPE, CAMM_FULL_GPS_TYPE = 1, 5, 6
CAMM_EXPOSURE = struct.Struct("<2xH8x")
CAMM_POSITION = struct.Struct("<2xH3d")  # latitude, longitude, altitude
CAMM_FULL_GPS = struct.Struct("<2xHdi2df24x")  # time, fix type, latitude, longitude, altitude
FIX_2D, FIX_3D = 2, 3
CAMM_TIMESCALE = 1000  # ticks in a second
BYTES_PER_FIX = CAMM_FULL_GPS.size + 12  # with its size and duration in the sample table


@dataclass
class ExtraMetadata:
    """The source's metadata that `tag_video` adds. Matroska takes only `hdr10`."""

    hdr10: Hdr10Metadata = field(default_factory=Hdr10Metadata)
    ambisonics: dict[int, AmbisonicLayout] = field(default_factory=dict)  # by track index
    keys: dict[str, str] = field(default_factory=dict)  # tags that have no box of their own
    location: str = ""  # in ISO 6709
    fixes: list[GpsFix] = field(default_factory=list)  # in the output's time
    duration: float = 0.0  # of the video, in seconds

    @property
    def estimated_bytes(self) -> int:
        """The approximate size in the file of the parts that may be large."""
        texts = sum(len((key + text).encode()) for key, text in self.keys.items())
        return texts + OVERHEAD_BYTES_PER_KEY * len(self.keys) + BYTES_PER_FIX * len(self.fixes)


def tag_video(
    path: Path, muxer: str, settings: Settings, extras: ExtraMetadata | None = None
) -> None:
    """Add `extras` to a finished file in place, and spherical tags if `settings` need them."""
    extras = extras or ExtraMetadata()
    with path.open("r+b") as file:
        if muxer in MP4_MUXERS:
            if settings.is_spherical:
                add_spherical_boxes(file, settings)
            _add_extras_to_mp4(file, extras)
        elif settings.is_spherical or extras.hdr10:
            elements = spherical_elements(settings) if settings.is_spherical else {}
            set_video_elements(file, elements, extras.hdr10.matroska_elements())


def _add_extras_to_mp4(file: BinaryIO, extras: ExtraMetadata) -> None:
    if extras.hdr10:
        mp4.append(file, mp4.sample_entries(file)[0], extras.hdr10.mp4_boxes())
    for track_index, layout in extras.ambisonics.items():
        mp4.append(file, mp4.sample_entries(file)[track_index], layout.mp4_box())
    if extras.location:  # in the box that phones write, since FFmpeg's own for MP4 is coarser
        text = extras.location.encode()
        box = make_box(b"\xa9xyz", struct.pack(">2H", len(text), ENGLISH), text)
        moov = mp4.find_moov(file)
        mp4.append(file, [moov, mp4.child(file, moov, b"udta")], box)
    if extras.keys:
        mp4.append(file, [mp4.find_moov(file)], _quicktime_keys_box(extras.keys))
    if fixes := [fix for fix in extras.fixes if fix.time < extras.duration]:
        _add_camm_track(file, fixes, extras.duration)


def _quicktime_keys_box(tags: dict[str, str]) -> bytes:
    """Return QuickTime metadata: a list of names, and values that refer to them by number."""
    names = [make_box(b"mdta", name.encode()) for name in tags]
    values = [
        make_box(number.to_bytes(4), make_box(b"data", UTF8_TEXT, text.encode()))
        for number, text in enumerate(tags.values(), 1)
    ]
    return make_box(
        b"meta",
        make_box(b"hdlr", struct.pack(">8x4s14x", b"mdta")),
        make_box(b"keys", struct.pack(">4xI", len(names)), *names),
        make_box(b"ilst", *values),
    )


def _add_camm_track(file: BinaryIO, fixes: Sequence[GpsFix], duration: float) -> None:
    """Add a GPS track, with its samples in a second `mdat` box just before `moov`.

    The fixes must be in order, with times from 0 up to the video's `duration`.
    """
    all_have_utc = all(fix.utc is not None for fix in fixes)
    samples = {round(fix.time * CAMM_TIMESCALE): _camm_sample(fix, all_have_utc) for fix in fixes}
    if 0 not in samples:
        # An empty sample delays the first fix. An edit list would too, but ExifTool reads none.
        samples = {0: CAMM_EXPOSURE.pack(CAMM_EXPOSURE_TYPE), **samples}
    end = max(round(duration * CAMM_TIMESCALE), max(samples) + 1)
    durations = [after - before for before, after in pairwise([*samples, end])]
    mdat_start = mp4.find_moov(file).start
    mp4.insert(file, mdat_start, make_box(b"mdat", *samples.values()), [])
    table = _sample_table_box(list(samples.values()), durations, mdat_start + mp4.HEADER.size)
    moov = mp4.find_moov(file)
    track_id, movie_timescale = _allocate_track_id(file, moov)
    trak = _camm_trak_box(track_id, end * movie_timescale // CAMM_TIMESCALE, end, table)
    mp4.append(file, [moov], trak)


def _camm_sample(fix: GpsFix, with_utc: bool) -> bytes:
    position = fix.latitude, fix.longitude, fix.altitude or 0.0
    if fix.utc is None or not with_utc:
        return CAMM_POSITION.pack(CAMM_POSITION_TYPE, *position)
    fix_type = FIX_2D if fix.altitude is None else FIX_3D
    # CAMM asks for GPS time, but mapillary_tools takes only Unix time, and ExifTool ignores leap
    # seconds. Both are right with Unix time, which many cameras write too.
    return CAMM_FULL_GPS.pack(CAMM_FULL_GPS_TYPE, fix.utc, fix_type, *position)


def _allocate_track_id(file: BinaryIO, moov: mp4.Box) -> tuple[int, int]:
    """Take the next track ID from the end of `mvhd`. Return it and the movie's timescale."""
    mvhd = mp4.child(file, moov, b"mvhd")
    body = mp4.read_body(file, mvhd)
    (timescale,) = struct.unpack_from(">I", body, 20 if body.startswith(VERSION_1) else 12)
    track_id = int.from_bytes(body[-4:])
    file.seek(mvhd.end - 4)
    file.write(_uint32(track_id + 1))
    return track_id, timescale


def _sample_table_box(samples: list[bytes], durations: list[int], offset: int) -> bytes:
    """Return the index of samples that lie in one chunk, at a file offset."""
    count = len(samples)
    entry = make_box(b"camm", struct.pack(">6xH", 1))
    return make_box(
        b"stbl",
        make_box(b"stsd", VERSION_0, _uint32(1), entry),
        make_box(b"stts", VERSION_0, _uint32(count), *(_uint32(1, each) for each in durations)),
        make_box(b"stsc", VERSION_0, _uint32(1, 1, count, 1)),
        make_box(b"stsz", VERSION_0, _uint32(0, count, *map(len, samples))),
        make_box(b"co64", VERSION_0, _uint32(1), offset.to_bytes(8)),
    )


def _camm_trak_box(track_id: int, movie_ticks: int, track_ticks: int, table: bytes) -> bytes:
    """Return the track's box. Its duration is given in the movie's and in its own timescale."""
    in_this_file = make_box(b"dref", VERSION_0, _uint32(1), make_box(b"url ", _uint32(1)))
    media_header = struct.pack(">16xIQH2x", CAMM_TIMESCALE, track_ticks, UNKNOWN_LANGUAGE)
    media = make_box(
        b"mdia",
        make_box(b"mdhd", VERSION_1, media_header),
        make_box(b"hdlr", VERSION_0, struct.pack(">4x4s12x", b"meta"), b"GPS\0"),
        make_box(b"minf", make_box(b"nmhd", VERSION_0), make_box(b"dinf", in_this_file), table),
    )
    header = struct.pack(">16xI4xQ16x36s8x", track_id, movie_ticks, IDENTITY_MATRIX)
    return make_box(b"trak", make_box(b"tkhd", VERSION_1_ENABLED, header), media)


def _uint32(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)
