"""What each of our own parsers must hold to, whatever the bytes, and sound input to start from.

test_parsers.py tries a few damaged samples on each, and scripts/fuzz tries millions.
"""

import io
import json
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.media.read.camera_profiles import read_user_data
from fishstream.media.read.insta360_trailer import (
    Insta360Calibration,
    read_metadata,
    read_protobuf,
    read_records,
)
from fishstream.media.tags import matroska
from fishstream.media.tags.matroska import element
from fishstream.media.tags.mp4 import boxes, make_box
from fishstream.media.tags.spherical import SphericalMetadata
from fishstream.media.telemetry import camm, gpmf, insta360, theta
from fishstream.media.telemetry.reading import read_movie_metadata
from fishstream.media.telemetry.samples import DataPacket
from fishstream.profiles.files import format_profile, parse_profile
from fishstream.profiles.resolve import resolve_settings
from support import telemetry_files
from support.camera_files import metadata, trailer
from support.telemetry_files import gpmf_payload, gpmf_stream, theta_table

NEXT_PAYLOAD = b"<next>"  # divides an input into the samples of a track
EBML, CLUSTER, PIXEL_WIDTH, STEREO_MODE = 0x1A45DFA3, 0x1F43B675, 0xB0, 0x53B8


class Parser(NamedTuple):
    check: Callable[[bytes], None]
    samples: list[bytes]


def check_boxes(content):
    found = list(boxes(io.BytesIO(content), 0, len(content)))
    assert all(0 <= box.start < box.body <= box.end <= len(content) for box in found)
    assert len(read_user_data(io.BytesIO(content))) <= len(content)
    SphericalMetadata().completed_from(io.BytesIO(content))
    found = read_movie_metadata(io.BytesIO(content), theta.BOXES)
    check_telemetry(theta.parse(found.user_data, found.creation_time))


def check_matroska(content):
    """The file is tagged with nothing after its head moved, or refused and left as it was."""
    file = io.BytesIO(content)
    try:
        matroska.set_video_elements(file, {STEREO_MODE: 1})
    except FishstreamError:
        assert file.getvalue() == content
    assert len(file.getvalue()) == len(content)


def check_trailer(content):
    with suppress(FishstreamError):
        assert (read_metadata(io.BytesIO(content)) or b"") in content
        records = read_records(
            io.BytesIO(content), (insta360.METADATA, insta360.GYRO, insta360.GPS)
        )
        check_telemetry(insta360.parse(records))


def check_protobuf(content):
    """A calibration is either left out, or good enough to be saved, loaded and used."""
    with suppress(FishstreamError):
        fields = read_protobuf(content).values()
        assert all(value in content for value in fields if isinstance(value, bytes))
    unit = Insta360Calibration.read(content, is_video=True)
    if unit.lenses:
        profile = parse_profile(format_profile(unit.side_by_side(True)).encode())
        assert len(resolve_settings(profile, (640, 320)).camera.lenses) == 2


def check_gpmf(content):
    check_telemetry(gpmf.parse(payloads(content), settings=content))


def check_camm(content):
    check_telemetry(camm.parse(payloads(content)))


def payloads(content):
    return [DataPacket(second, 1, part) for second, part in enumerate(content.split(NEXT_PAYLOAD))]


def check_telemetry(telemetry):
    sensors = telemetry.sensors
    for series in sensors.gyro, sensors.acceleration, sensors.orientation, sensors.gravity:
        assert len(series.values) == len(series.times)
        assert np.isfinite(series.values).all()
        assert np.isfinite(series.times).all()
        assert (np.diff(series.times) > 0).all()
    assert np.allclose(np.linalg.norm(sensors.orientation.values, axis=1), 1)
    assert all(abs(fix.latitude) <= 90 and abs(fix.longitude) <= 180 for fix in telemetry.fixes)
    assert json.dumps(telemetry.fixes, allow_nan=False)


def movie():
    track = make_box(b"sv3d", make_box(b"proj", make_box(b"prhd", bytes(range(16)))))
    track = make_box(b"stsd", bytes(8), make_box(b"avc1", bytes(78), track))
    for kind in b"stbl", b"minf", b"mdia", b"trak":
        track = make_box(kind, track)
    table = theta_table("3fQ", [(1, 2, 3, 4), (1, 2, 3, 5)])
    notes = [make_box(b"@mod", b"Box"), *(make_box(kind, table) for kind in theta.BOXES)]
    return make_box(b"ftyp") + make_box(b"moov", track, make_box(b"udta", *notes))


def gpmf_track():
    item = telemetry_files.gpmf
    date = item(b"GPSU", b"U", 16, b"240506120000.000")
    fix = item(b"GPS9", b"?", 32, struct.pack(">7i2H", 51, 1, 5, 0, 0, 8892, 43200, 1, 3))
    return NEXT_PAYLOAD.join(
        gpmf_payload(
            *(gpmf_stream(key, [[0.5] * 4] * 2, 32767, second) for key in (b"CORI", b"IORI")),
            *(gpmf_stream(key, [[0, 1, 0]] * 2, 900, second) for key in (b"GYRO", b"GRAV")),
            [date, *gpmf_stream(b"GPS5", [[1] * 5], 1)],
            [item(b"TYPE", b"c", 1, b"lllllllSS"), fix],
        )
        for second in range(3)
    )


def camm_track():
    reading = telemetry_files.camm
    readings = [reading(kind, "3f", 1, 2, 3) for kind in (0, 1, 2, 3)]
    readings += [reading(5, "3d", 1, 2, 3), reading(6, "di2d7f", 1e9, 3, *range(9))]
    return NEXT_PAYLOAD.join(readings * 2)


def matroska_file():
    seek = element(matroska.SEEK, element(matroska.SEEK_POSITION, 60))
    video = element(matroska.VIDEO, element(PIXEL_WIDTH, 64))
    parts = [
        element(matroska.SEEK_HEAD, seek),
        element(matroska.VOID, bytes(40)),
        element(matroska.TRACKS, element(matroska.TRACK_ENTRY, video)),
        element(CLUSTER, b"frames"),
    ]
    return element(EBML, b"") + element(matroska.SEGMENT, b"".join(parts))


PARSERS = {
    "boxes": Parser(check_boxes, [movie()]),
    "matroska": Parser(check_matroska, [matroska_file()]),
    "trailer": Parser(
        check_trailer, [b"video" + trailer(metadata(), indexed) for indexed in (False, True)]
    ),
    "protobuf": Parser(check_protobuf, [metadata()]),
    "gpmf": Parser(check_gpmf, [gpmf_track()]),
    "camm": Parser(check_camm, [camm_track()]),
}
