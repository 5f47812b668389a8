"""Parse the GoPro Metadata Format (GPMF): nested big-endian items, in about one packet a second."""

import math
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.telemetry.samples import (
    EARLIEST_UTC,
    STANDARD_GRAVITY,
    DataPacket,
    GpsFix,
    Telemetry,
    valid_fixes,
    valid_readout,
)
from fishstream.motion.sensors import Sensors, Series

HEADER = struct.Struct(">4scBH")  # key, type, bytes in a sample, number of samples
ALIGNMENT = 4  # items are padded to a multiple of this many bytes
NUMBER_TYPES = {"b": "i1", "s": "i2", "l": "i4", "j": "i8", "f": "f4", "d": "f8"}
NUMBER_TYPES |= {"B": "u1", "S": "u2", "L": "u4", "J": "u8"}
NESTED, STRUCTURE = "\0", "?"
# The streams that are read, with the count of numbers in a sample. SHUT has one for every frame.
COLUMNS = {b"SHUT": 1, b"GYRO": 3, b"ACCL": 3, b"GRAV": 3, b"CORI": 4, b"IORI": 4}
COLUMNS |= {b"GPS5": 5, b"GPS9": 9}
MIN_LOCK = 2  # a two-dimensional GPS lock
SECONDS_PER_DAY = 86400
TIME_LAPSE_THRESHOLD = 0.1  # in a time lapse, the two clocks' rates differ by more than this
MAX_JITTER = 0.05  # seconds; packet times this near to a straight line mean a constant rate


class _GpmfItem(NamedTuple):
    """One key-length-value item."""

    key: bytes
    type: str
    size: int  # of one sample
    content: bytes


class _StreamBlock(NamedTuple):
    """The samples of one stream in one packet."""

    packet: DataPacket
    timestamp: float | None  # of the first sample, in seconds on the camera's clock
    rows: Array


def parse(packets: Iterable[DataPacket], settings: bytes = b"") -> Telemetry:
    """Parse the packets of a `gpmd` track. `settings` is the GPMF box in the file's user data."""
    blocks: dict[bytes, list[_StreamBlock]] = defaultdict(list)
    with np.errstate(all="ignore"):  # damaged data gives NaN or infinity, which is dropped later
        for packet in packets:
            for stream in _nested_contents(_nested_contents([packet.content], b"DEVC"), b"STRM"):
                for key, block in _read_blocks(packet, stream):
                    blocks[key].append(block)
        origin, speed = _camera_clock(blocks[b"SHUT"] or blocks[b"CORI"] or blocks[b"GYRO"])
        series = {key: _to_series(blocks[key], origin, speed) for key in COLUMNS}
        orientation, gravity = _in_picture_axes(series[b"CORI"], series[b"IORI"], series[b"GRAV"])
    gyro, acceleration = series[b"GYRO"], series[b"ACCL"]
    sensors = Sensors(
        gyro=Series.of(gyro.times, gyro.values * speed),
        acceleration=Series(acceleration.times, acceleration.values / STANDARD_GRAVITY),
        orientation=orientation,
        gravity=gravity,
        readout=_read_readout(settings),
    )
    return Telemetry("GPMF", sensors, _to_fixes(series[b"GPS9"]) or _to_fixes(series[b"GPS5"]))


def _read_items(content: bytes) -> Iterator[_GpmfItem]:
    """Yield the items at one level, up to the padding or the first item that is cut off."""
    position = 0
    while position + HEADER.size <= len(content):
        key, kind, size, count = HEADER.unpack_from(content, position)
        start = position + HEADER.size
        if not any(key) or start + size * count > len(content):
            return
        yield _GpmfItem(key, kind.decode("latin-1"), size, content[start : start + size * count])
        position = start + math.ceil(size * count / ALIGNMENT) * ALIGNMENT


def _nested_contents(parents: Iterable[bytes], key: bytes) -> Iterator[bytes]:
    """Yield the content of each nested item in `parents` that has this key."""
    for parent in parents:
        for item in _read_items(parent):
            if item.key == key and item.type == NESTED:
                yield item.content


def _read_numbers(item: _GpmfItem | None, structure: str = "") -> Array:
    """Return a row for each sample, or no rows if the item is missing or is not numeric.

    `structure` gives the type letters for an item whose samples are structures.
    """
    if item is None:
        return np.empty((0, 0))
    letters = structure if item.type == STRUCTURE else item.type
    if not letters or not set(letters) <= NUMBER_TYPES.keys():
        return np.empty((0, 0))
    fields = np.dtype([("", f">{NUMBER_TYPES[letter]}") for letter in letters])
    if not item.content or item.size % fields.itemsize:
        return np.empty((0, 0))
    table = np.frombuffer(item.content, fields)
    columns = [table[name].astype(np.float64) for name in fields.names or ()]
    return np.stack(columns, axis=1).reshape(len(item.content) // item.size, -1)


def _read_blocks(packet: DataPacket, stream: bytes) -> Iterator[tuple[bytes, _StreamBlock]]:
    """Yield the key and the scaled samples of each known kind of data in a STRM item."""
    items = {item.key: item for item in _read_items(stream)}
    structure = items[b"TYPE"].content.rstrip(b"\0").decode("latin-1") if b"TYPE" in items else ""
    for key in COLUMNS.keys() & items.keys():
        rows = _read_numbers(items[key], structure[: COLUMNS[key]])
        scales, timestamps = (_read_numbers(items.get(name)).ravel() for name in (b"SCAL", b"STMP"))
        if rows.shape[1] != COLUMNS[key] or len(scales) not in (0, 1, COLUMNS[key]):
            continue
        rows = rows / scales if len(scales) else rows
        if key == b"GPS5":
            rows = _as_gps9(rows, items, packet.duration)
        yield key, _StreamBlock(packet, timestamps[0] / 1e6 if len(timestamps) else None, rows)


def _as_gps9(rows: Array, items: dict[bytes, _GpmfItem], duration: float) -> Array:
    """Extend GPS5 rows to GPS9's columns. GPS5 has one date and one lock for the whole packet."""
    added = np.zeros((len(rows), 4))  # days since 2000, seconds, dilution, lock
    locks = _read_numbers(items.get(b"GPSF"))
    added[:, 3] = locks[0, 0] if locks.size else MIN_LOCK
    with suppress(KeyError, ValueError):
        date = datetime.strptime(items[b"GPSU"].content.decode(), "%y%m%d%H%M%S.%f")
        seconds_since_2000 = date.replace(tzinfo=UTC).timestamp() - EARLIEST_UTC
        added[:, 1] = seconds_since_2000 + np.arange(len(rows)) * duration / len(rows)
    return np.hstack([rows, added])


def _camera_clock(frames: list[_StreamBlock]) -> tuple[float | None, float]:
    """Return the camera's time at video time 0, and the camera's seconds per video second."""
    if not frames or frames[0].timestamp is None or frames[-1].timestamp is None:
        return None, 1.0
    video_seconds = frames[-1].packet.time - frames[0].packet.time
    camera_seconds = frames[-1].timestamp - frames[0].timestamp
    ratio = camera_seconds / video_seconds if video_seconds > 0 else 1.0
    is_time_lapse = abs(ratio - 1) > TIME_LAPSE_THRESHOLD and 0 < ratio < SECONDS_PER_DAY
    speed = float(ratio) if is_time_lapse else 1.0
    return frames[0].timestamp - speed * frames[0].packet.time, speed


def _to_series(blocks: list[_StreamBlock], origin: float | None, speed: float) -> Series:
    """Give each sample a time, spread evenly from the start of its block to that of the next."""
    if not blocks:
        return Series()
    edges = np.cumsum([0] + [len(block.rows) for block in blocks])
    timestamps = [block.timestamp for block in blocks if block.timestamp is not None]
    if origin is not None and len(timestamps) == len(blocks):
        starts = (np.array(timestamps) - origin) / speed
    else:
        starts = _remove_jitter(edges[:-1], np.array([block.packet.time for block in blocks]))
    lengths = np.append(np.diff(starts), blocks[-1].packet.duration)
    steps = lengths / np.diff(edges)
    if len(blocks) > 1:
        # The last packet is cut short, and a packet before a gap seems longer than it is.
        median = np.median(steps[:-1])
        steps = np.append(np.where(steps[:-1] > 2 * median, median, steps[:-1]), median)
    times = [
        start + step * np.arange(len(block.rows))
        for start, step, block in zip(starts, steps, blocks, strict=True)
    ]
    return Series.of(np.concatenate(times), np.vstack([block.rows for block in blocks]))


def _remove_jitter(counts: Array, starts: Array) -> Array:
    """Fit a line to the packets' start times against their sample counts, if the rate is constant.

    A packet ends after a whole sample, so its own time is wrong by up to one sample.
    """
    if len(starts) < 3:
        return starts
    line = np.polyval(np.polyfit(counts, starts, 1), counts)
    return line if np.abs(line - starts).max() < MAX_JITTER else starts


def _in_picture_axes(body: Series, picture: Series, gravity: Series) -> tuple[Series, Series]:
    """Return the orientation and the gravity in the axes of the stabilized picture.

    `body` is CORI, which rotates the world to the camera's body. `picture` is IORI, which rotates
    the body to the picture that the camera has stabilized.
    """
    from scipy.spatial.transform import Rotation

    def rotations_at(series: Series, times: Array) -> Rotation:
        """Return the nearest sample to each time. GPMF stores quaternions as w, x, y, z."""
        nearest = np.interp(times, series.times, np.arange(len(series))).round().astype(int)
        values = series.values[nearest][:, [1, 2, 3, 0]]
        is_valid = np.linalg.norm(values, axis=1, keepdims=True) > 0.5
        return Rotation.from_quat(np.where(is_valid, values, [0, 0, 0, 1]))

    if picture and gravity:
        gravity = Series(gravity.times, rotations_at(picture, gravity.times).apply(gravity.values))
    if not body:
        return body, gravity
    from_world = rotations_at(body, body.times)
    if picture:
        from_world = rotations_at(picture, body.times) * from_world
    return Series(body.times, from_world.inv().as_quat()), gravity


def _to_fixes(series: Series) -> tuple[GpsFix, ...]:
    """Convert the GPS9 rows that have a lock."""
    fixes = []
    for time, row in zip(series.times.tolist(), series.values.tolist(), strict=True):
        latitude, longitude, altitude, _, _, days, seconds, _, lock = row
        if lock >= MIN_LOCK:
            utc = EARLIEST_UTC + days * SECONDS_PER_DAY + seconds
            fixes.append(GpsFix(time, latitude, longitude, altitude, utc))
    return valid_fixes(fixes)


def _read_readout(settings: bytes) -> float | None:
    """Return the rolling shutter's readout time from the SROT item, in seconds."""
    for device in _nested_contents([settings], b"DEVC"):
        for item in _read_items(device):
            if item.key == b"SROT":
                with np.errstate(invalid="ignore"):
                    milliseconds = _read_numbers(item)
                return valid_readout(milliseconds[0, 0] / 1000) if milliseconds.size else None
    return None
