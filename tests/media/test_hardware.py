"""With or without a graphics chip, asking for one gives a video, and no fallback is silent."""

from pathlib import Path

import pytest
from support import make_clip, probe

from fishstream.media import hardware

SAME = "--from", "equirect", "--to", "equirect", "-q"


@pytest.fixture
def clip(tmp_path):
    hardware.usable_encoder.cache_clear()
    hardware.decoding_device.cache_clear()
    return make_clip(tmp_path / "clip.mp4", seconds=0.2, size="640x320", sound=False)


@pytest.mark.parametrize("codec", ["hevc_nvenc", "h264_qsv", "h264_videotoolbox"])
def test_an_encoder_without_its_device_gives_way_to_software(cli, clip, codec):
    said = cli("convert", clip, *SAME, "--codec", codec, "-o", "out.mp4").err
    video = probe("out.mp4")["streams"][0]
    assert (video["codec_name"], video["nb_frames"]) == (codec.split("_")[0], "6")
    is_software = b"options: " in Path("out.mp4").read_bytes()  # x264 and x265 sign their work
    assert said.count("so the processor encodes") == is_software
