"""With or without a graphics chip, asking for one gives a video, and no fallback is silent."""

from pathlib import Path

import numpy as np
import pytest
from support import ffmpeg, make_clip, probe, read

from fishstream.config import InputOptions
from fishstream.media import hardware, opening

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
    assert (video["codec_name"], video["nb_frames"]) == (codec.split("_")[0], 6)
    is_software = b"options: " in Path("out.mp4").read_bytes()  # x264 and x265 sign their work
    assert said.count("so the processor encodes") == is_software


@pytest.mark.parametrize("device", ["auto", "cuda", "no-such-device"])
def test_decoding_gives_the_same_picture_wherever_it_runs(cli, clip, device):
    said = cli("convert", clip, *SAME, "--hwaccel", device, "-o", "asked.png").err
    cli("convert", clip, *SAME, "-o", "plain.png")
    assert np.array_equal(read("asked.png"), read("plain.png"))
    assert said.count("found no device") == (hardware.decoding_device(device) is None)


def test_a_video_that_the_device_cannot_decode_is_named(cli, monkeypatch, tmp_path):
    """No CUDA decoder exists for FFV1, so FFmpeg never asks for the device."""
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=64x32:duration=0.1", "-c:v", "ffv1", "clip.mkv")
    monkeypatch.setattr(opening, "decoding_device", lambda requested: "cuda")
    said = cli("convert", "clip.mkv", *SAME, "--hwaccel", "auto", "-o", "out.png").err
    assert "cuda cannot decode clip.mkv, so the processor does" in said


def test_each_source_keeps_its_own_device(monkeypatch, tmp_path):
    path = tmp_path / "clip.mkv"
    ffmpeg("-f", "lavfi", "-i", "testsrc2=size=64x32:duration=0.1", "-c:v", "ffv1", path)
    devices = []

    def record(device, **options):
        devices.append(device)

    monkeypatch.setattr(opening, "decoding_device", lambda requested: "cuda")
    monkeypatch.setattr("fishstream.media.pyav.HWAccel", record)
    plain = opening.open_source(path)
    accelerated = opening.open_source(path, InputOptions(hwaccel="auto"))
    opening.open_source(path)
    devices.clear()
    list(accelerated.frames())
    assert devices == ["cuda"]
    list(plain.frames())
    assert devices == ["cuda"]
