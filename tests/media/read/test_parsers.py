"""Any bytes give a result or the project's own error. FISHSTREAM_FUZZ=20000 tries that many."""

import os
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, lettered_globe
from support.camera_files import LENS_0, LENS_1, message, metadata
from support.parsers import PARSERS, check_protobuf

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.read.camera_profiles import profile_from_spherical_metadata
from fishstream.media.read.insta360_trailer import read_protobuf
from fishstream.media.read.source import SingleFrameSource
from fishstream.media.read.stills import StillSource
from fishstream.media.stills.encoding import FORMATS, encode_still
from fishstream.media.tags.exif import EXIF, metadata_for
from fishstream.media.tags.spherical import SphericalMetadata
from fishstream.profiles.files import parse_profile
from fishstream.profiles.resolve import resolve_settings
from fishstream.profiles.schema import Profile

fuzz = settings(max_examples=int(os.environ.get("FISHSTREAM_FUZZ", 100)))


@st.composite
def damaged(draw, *samples, pieces=()):
    """One of the samples with a few stretches overwritten, inserted or removed."""
    content = draw(st.sampled_from(samples))
    junk = st.binary(max_size=5) | st.sampled_from([b"\xff" * 4, bytes(4), b"\0\0\0\1", *pieces])
    for _ in range(draw(st.integers(1, 4))):
        position, new = draw(st.integers(0, len(content))), draw(junk)
        removed = draw(st.just(len(new)) | st.integers(0, 8))
        content = content[:position] + new + content[position + removed :]
    return content


PROFILES = [path.read_bytes() for path in sorted((ROOT / "configs").glob("*.toml"))]
WORDS = [b"nan", b"inf", b"1e999", b"-", b"[", b"{", b"[[view]]\n", b"9" * 5000, b"1979-05-27"]


@pytest.mark.parametrize("name", PARSERS)
@fuzz
@given(data=st.data())
def test_our_own_parsers(name, data):
    check, samples = PARSERS[name]
    check(data.draw(st.binary() | damaged(*samples, pieces=WORDS)))


@fuzz
@given(st.dictionaries(st.integers(1, 2**20), st.integers(0, 2**64 - 1) | st.binary(max_size=300)))
def test_protobuf_reads_what_was_written(fields):
    assert read_protobuf(message(fields)) == fields


@fuzz
@given(st.dictionaries(st.integers(0, 15), st.floats() | st.floats(-3, 3), max_size=3))
def test_calibration_numbers(changes):
    check_protobuf(metadata(lenses=([changes.get(*each) for each in enumerate(LENS_0)], LENS_1)))


@fuzz
@given(st.binary() | damaged(*PROFILES, pieces=WORDS))
def test_profiles(content):
    with suppress(FishstreamError):
        assert resolve_settings(parse_profile(content), (640, 320)).views


@fuzz
@given(st.lists(st.integers(-9, 99) | st.integers(), min_size=6, max_size=6), st.booleans())
def test_panorama_areas(numbers, is_stereo):
    names = "CroppedAreaLeft CroppedAreaTop CroppedAreaImageWidth CroppedAreaImageHeight"
    names = [*names.split(), "FullPanoWidth", "FullPanoHeight"]
    xml = " ".join(f"GPano:{name}Pixels='{n}'" for name, n in zip(names, numbers, strict=True))
    xml += " GPano:ProjectionType='equirectangular'" + " GPano:StereoMode='left-right'" * is_stereo
    source = SingleFrameSource(Frame.of(np.ones((3, 5), np.uint8))).info
    camera = resolve_settings(
        profile_from_spherical_metadata(SphericalMetadata.from_xml(xml), source), source.size
    ).camera
    assert 0 < camera.pixels_per_radian(source.size) < 10**4


@pytest.fixture(scope="module")
def tagged_stills():
    from PIL import Image

    exif = Image.Exif()
    exif.update({272: "Box", 274: 6, 34665: {33434: 0.01, 34855: 100}, 34853: {1: "N"}})
    sphere = resolve_settings(Profile({"layout": "dual-fisheye"}), (32, 16))
    tags = metadata_for({EXIF: exif.tobytes()}, (8, 8), sphere)
    frame = Frame.of(lettered_globe(256)[:8, :8])
    return sphere, [encode_still(suffix, frame, tags) for suffix in FORMATS]


@fuzz
@given(data=st.data())
def test_stills(tmp_path_factory, tagged_stills, data):
    sphere, samples = tagged_stills
    path = tmp_path_factory.getbasetemp() / "damaged-still"
    path.write_bytes(data.draw(damaged(*samples)))
    with suppress(FishstreamError):
        tags = metadata_for(StillSource(path).info.still_metadata, (8, 8), sphere)
        for suffix in FORMATS:
            assert encode_still(suffix, Frame.of(np.zeros((8, 8, 3), np.uint8)), tags)


def test_any_camm_angle_gives_a_rotation():
    for angle in (0, *np.geomspace(1e-30, 1e38, 300)):
        PARSERS["camm"].check(struct.pack("<4x3f", angle, angle, angle / 3))
