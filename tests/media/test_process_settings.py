"""Reading through the library changes nothing in the caller's process."""

import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import av
import cv2
import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageFile
from support import make_clip

from fishstream.errors import FishstreamError
from fishstream.media import pixels
from fishstream.media.opening import open_source
from fishstream.media.process_settings import OWNS_PROCESS_VARIABLE, set_v4l2_timeout
from fishstream.media.read import stills
from fishstream.media.stills.encoding import write_still

NOISE = np.random.default_rng(1).integers(0, 255, (128, 256, 3), np.uint8)


def process_state():
    return {
        "stderr": os.fstat(2).st_ino,
        "streams": (sys.stdout, sys.stderr),
        "environment": dict(os.environ),
        "warnings": list(warnings.filters),
        "Pillow": (ImageFile.LOAD_TRUNCATED_IMAGES, Image.MAX_IMAGE_PIXELS),
        "pillow-heif": {k: repr(v) for k, v in vars(pillow_heif.options).items() if k.isupper()},
        "OpenCV": cv2.utils.logging.getLogLevel(),
        "PyAV": (av.logging.get_level(), av.logging.get_skip_repeated()),
    }


@pytest.fixture
def as_library(monkeypatch):
    """Undoes what the command line has set in this process."""
    monkeypatch.delenv(OWNS_PROCESS_VARIABLE)
    level = cv2.utils.logging.getLogLevel()
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_ERROR)
    yield
    cv2.utils.logging.setLogLevel(level)


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".hdr", ".exr", ".heic"])
def test_no_setting_changes_even_while_a_still_is_decoded(as_library, tmp_path, suffix, is_whole):
    path = tmp_path / f"in{suffix}"
    if suffix == ".heic":
        pillow_heif.from_pillow(Image.fromarray(NOISE[:32, :64])).save(path)
    else:
        write_still(path, NOISE)
    if not is_whole:
        os.truncate(path, path.stat().st_size // 2)
    Image.init()
    before = process_state()
    states = []

    def at_each_return(frame, event, argument):
        if event.endswith("return") and frame.f_code.co_name in watched:
            states.append(process_state())

    # These functions are running while OpenCV, Pillow, libheif or OpenEXR decodes.
    watched = {
        "decode_with_opencv",
        "load",
        *(each.__name__ for _, each in stills.READERS.values()),
    }
    sys.setprofile(at_each_return)
    try:
        with suppress(FishstreamError):
            open_source(path)
    finally:
        sys.setprofile(None)
    assert states
    assert all(state == before for state in [*states, process_state()])


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_the_library_keeps_the_start_of_a_truncated_picture(as_library, tmp_path, caplog, suffix):
    path = tmp_path / f"in{suffix}"
    write_still(path, NOISE)
    whole = open_source(path).samples(1)[0].planes[0]
    os.truncate(path, path.stat().st_size // 2)
    assert np.array_equal(open_source(path).samples(1)[0].planes[0][:32], whole[:32])
    assert "rows are lost" in caplog.text


def test_a_video_and_a_camera_change_no_setting(as_library, tmp_path):
    clip = make_clip(tmp_path / "in.mp4", seconds=0.1, sound=False)
    before = process_state()
    with open_source(clip) as source:
        assert len(list(source.frames())) == 3
    set_v4l2_timeout(1234)
    assert process_state() == before


@pytest.mark.parametrize("siting", ["left", "center", "topleft"])
def test_threads_that_read_the_log_of_ffmpeg_restore_its_settings(tmp_path, siting):
    """An older PyAV tells the chroma siting only there."""
    options = "-chroma_sample_location", siting
    with av.open(make_clip(tmp_path / "in.mp4", *options, seconds=0.1, sound=False)) as container:
        frame = next(container.decode(video=0))
    before = process_state()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(pixels._logged_chroma_siting, [frame] * 16)) == {siting}
    assert pixels.chroma_siting(frame) == siting
    assert process_state() == before
