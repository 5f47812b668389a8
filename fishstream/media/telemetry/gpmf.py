"""GoPro's Metadata Format: nested big-endian items, in a payload about once a second."""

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
    Fix,
    Payload,
    Telemetry,
    sound_fixes,
    sound_readout,
)
from fishstream.motion.sensors import Sensors, Series

HEADER = struct.Struct(">4scBH")  # key, type, bytes in a sample, samples
NUMBERS = {"b": "i1", "s": "i2", "l": "i4", "j": "i8", "f": "f4", "d": "f8"}
NUMBERS |= {"B": "u1", "S": "u2", "L": "u4", "J": "u8"}
NESTED, STRUCTURE = "\0", "?"
# The streams that are read, and the numbers in a sample of each. SHUT comes with every frame.
COLUMNS = {b"SHUT": 1, b"GYRO": 3, b"ACCL": 3, b"GRAV": 3, b"CORI": 4, b"IORI": 4}
COLUMNS |= {b"GPS5": 5, b"GPS9": 9}
LEAST_LOCK = 2  # two-dimensional
DAY = 86400
SAME_PACE = 0.1  # clocks that differ by more than this share belong to a time lapse
STEADY_SECONDS = 0.05  # payloads whose starts are this near to a line have a steady rate


class Item(NamedTuple):
    key: bytes
    type: str
    size: int  # of one sample
    content: bytes


class Block(NamedTuple):
    """One stream's samples in one payload."""

    payload: Payload
    stamp: float | None  # of the first sample, in seconds on the camera's clock
    rows: Array


def parse(payloads: Iterable[Payload], settings: bytes = b"") -> Telemetry:
    """`settings` is the GPMF box in the file's user data."""
    blocks: dict[bytes, list[Block]] = defaultdict(list)
    with np.errstate(all="ignore"):  # what damage makes of a number is dropped at the end
        for payload in payloads:
            for stream in _inside(_inside([payload.content], b"DEVC"), b"STRM"):
                for key, block in _blocks(payload, stream):
                    blocks[key].append(block)
        origin, pace = _clock(blocks[b"SHUT"] or blocks[b"CORI"] or blocks[b"GYRO"])
        series = {key: _series(blocks[key], origin, pace) for key in COLUMNS}
        orientation, gravity = _of_picture(series[b"CORI"], series[b"IORI"], series[b"GRAV"])
    gyro, acceleration = series[b"GYRO"], series[b"ACCL"]
    sensors = Sensors(
        gyro=Series.of(gyro.times, gyro.values * pace),
        acceleration=Series(acceleration.times, acceleration.values / STANDARD_GRAVITY),
        orientation=orientation,
        gravity=gravity,
        readout=_readout(settings),
    )
    return Telemetry("GPMF", sensors, _fixes(series[b"GPS9"]) or _fixes(series[b"GPS5"]))


def _items(content: bytes) -> Iterator[Item]:
    """Up to the first that does not fit, or the padding."""
    position = 0
    while position + HEADER.size <= len(content):
        key, kind, size, count = HEADER.unpack_from(content, position)
        start = position + HEADER.size
        if not any(key) or start + size * count > len(content):
            return
        yield Item(key, kind.decode("latin-1"), size, content[start : start + size * count])
        position = start + -(-size * count // 4) * 4


def _inside(parents: Iterable[bytes], key: bytes) -> Iterator[bytes]:
    for parent in parents:
        yield from (it.content for it in _items(parent) if (it.key, it.type) == (key, NESTED))


def _numbers(item: Item | None, structure: str = "") -> Array:
    """A row for each sample; none if the item is missing or not made of numbers."""
    letters = "" if item is None else structure if item.type == STRUCTURE else item.type
    if item is None or not letters or not set(letters) <= NUMBERS.keys():
        return np.empty((0, 0))
    fields = np.dtype([("", f">{NUMBERS[letter]}") for letter in letters])
    if not item.content or item.size % fields.itemsize:
        return np.empty((0, 0))
    table = np.frombuffer(item.content, fields)
    columns = [table[name].astype(np.float64) for name in fields.names or ()]
    return np.stack(columns, axis=1).reshape(len(item.content) // item.size, -1)


def _blocks(payload: Payload, stream: bytes) -> Iterator[tuple[bytes, Block]]:
    items = {item.key: item for item in _items(stream)}
    structure = items[b"TYPE"].content.rstrip(b"\0").decode("latin-1") if b"TYPE" in items else ""
    for key in COLUMNS.keys() & items.keys():
        rows = _numbers(items[key], structure[: COLUMNS[key]])
        scales, stamps = (_numbers(items.get(name)).ravel() for name in (b"SCAL", b"STMP"))
        if rows.shape[1] != COLUMNS[key] or len(scales) not in (0, 1, COLUMNS[key]):
            continue
        rows = rows / scales if len(scales) else rows
        if key == b"GPS5":
            rows = _as_gps9(rows, items, payload.duration)
        yield key, Block(payload, stamps[0] / 1e6 if len(stamps) else None, rows)


def _as_gps9(rows: Array, items: dict[bytes, Item], duration: float) -> Array:
    """The older stream has one date and one lock for the whole payload."""
    added = np.zeros((len(rows), 4))  # days since 2000, seconds, dilution, lock
    locks = _numbers(items.get(b"GPSF"))
    added[:, 3] = locks[0, 0] if locks.size else LEAST_LOCK
    with suppress(KeyError, ValueError):
        date = datetime.strptime(items[b"GPSU"].content.decode(), "%y%m%d%H%M%S.%f")
        since = date.replace(tzinfo=UTC).timestamp() - EARLIEST_UTC
        added[:, 1] = since + np.arange(len(rows)) * duration / len(rows)
    return np.hstack([rows, added])


def _clock(frames: list[Block]) -> tuple[float | None, float]:
    """The camera's time when the video's is 0, and how many of its seconds pass in one."""
    if not frames or frames[0].stamp is None or frames[-1].stamp is None:
        return None, 1.0
    played = frames[-1].payload.time - frames[0].payload.time
    pace = (frames[-1].stamp - frames[0].stamp) / played if played > 0 else 1.0
    pace = float(pace) if abs(pace - 1) > SAME_PACE and 0 < pace < DAY else 1.0
    return frames[0].stamp - pace * frames[0].payload.time, pace


def _series(blocks: list[Block], origin: float | None, pace: float) -> Series:
    """Samples are spread evenly from the start of each block to that of the next."""
    if not blocks:
        return Series()
    edges = np.cumsum([0] + [len(block.rows) for block in blocks])
    stamps = [block.stamp for block in blocks if block.stamp is not None]
    if origin is not None and len(stamps) == len(blocks):
        starts = (np.array(stamps) - origin) / pace
    else:
        starts = _evened(edges[:-1], np.array([block.payload.time for block in blocks]))
    lengths = np.append(np.diff(starts), blocks[-1].payload.duration)
    steps = lengths / np.diff(edges)
    if len(blocks) > 1:  # the last payload is cut short, and one before a gap only seems long
        usual = np.median(steps[:-1])
        steps = np.append(np.where(steps[:-1] > 2 * usual, usual, steps[:-1]), usual)
    times = [
        start + step * np.arange(len(block.rows))
        for start, step, block in zip(starts, steps, blocks, strict=True)
    ]
    return Series.of(np.concatenate(times), np.vstack([block.rows for block in blocks]))


def _evened(counts: Array, starts: Array) -> Array:
    """A payload ends after a whole sample, so its own time is off by up to one."""
    if len(starts) < 3:
        return starts
    line = np.polyval(np.polyfit(counts, starts, 1), counts)
    return line if np.abs(line - starts).max() < STEADY_SECONDS else starts


def _of_picture(body: Series, picture: Series, gravity: Series) -> tuple[Series, Series]:
    """CORI takes the world to the camera's body, and IORI that to its stabilised picture."""
    from scipy.spatial.transform import Rotation

    def turns(series: Series, times: Array) -> Rotation:
        nearest = np.interp(times, series.times, np.arange(len(series))).round().astype(int)
        values = series.values[nearest][:, [1, 2, 3, 0]]
        is_turn = np.linalg.norm(values, axis=1, keepdims=True) > 0.5
        return Rotation.from_quat(np.where(is_turn, values, [0, 0, 0, 1]))

    if picture and gravity:
        gravity = Series(gravity.times, turns(picture, gravity.times).apply(gravity.values))
    if not body:
        return body, gravity
    from_world = turns(body, body.times)
    if picture:
        from_world = turns(picture, body.times) * from_world
    return Series(body.times, from_world.inv().as_quat()), gravity


def _fixes(series: Series) -> tuple[Fix, ...]:
    fixes = []
    for time, row in zip(series.times.tolist(), series.values.tolist(), strict=True):
        latitude, longitude, altitude, _, _, days, seconds, _, lock = row
        if lock >= LEAST_LOCK:
            utc = EARLIEST_UTC + days * DAY + seconds
            fixes.append(Fix(time, latitude, longitude, altitude, utc))
    return sound_fixes(fixes)


def _readout(settings: bytes) -> float | None:
    for device in _inside([settings], b"DEVC"):
        for item in _items(device):
            if item.key == b"SROT":
                with np.errstate(invalid="ignore"):
                    milliseconds = _numbers(item)
                return sound_readout(milliseconds[0, 0] / 1000) if milliseconds.size else None
    return None
