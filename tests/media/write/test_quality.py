"""`--crf` with every kind of encoder, and sizes that an encoder cannot take."""

import av
import pytest
from support import make_clip, probe

from fishstream.config import OutputOptions
from fishstream.errors import UsageError
from fishstream.media.write.encoders import quality_options

SAME = "--from", "equirect", "--to", "equirect"


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return make_clip(tmp_path_factory.mktemp("clip") / "clip.mp4", seconds=0.2, sound=False)


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    path = tmp_path_factory.mktemp("noise") / "noise.mp4"
    options = "-vf", "noise=alls=40:allf=t", "-preset", "ultrafast"
    return make_clip(path, *options, size="128x64", seconds=3, sound=False)


@pytest.mark.parametrize("codec", ["mpeg4", "mjpeg", "prores"])
def test_crf_sets_the_quality_of_encoders_that_have_none(cli, tmp_path, clip, codec):
    for crf in 15, 40:
        cli("convert", clip, "-o", f"{crf}.mov", *SAME, "--codec", codec, "--crf", crf)
    assert (tmp_path / "15.mov").stat().st_size > 1.5 * (tmp_path / "40.mov").stat().st_size


@pytest.mark.parametrize("name", ["h264_nvenc", "hevc_qsv", "h264_amf", "h264_videotoolbox"])
def test_hardware_encoders_get_options_that_they_have(name):
    if name not in av.codecs_available:
        pytest.skip(f"this PyAV has no {name}")
    try:
        options = quality_options(name, OutputOptions(crf=27))
    except UsageError:
        assert name.endswith("videotoolbox")
        return
    known = av.CodecContext.create(name, "w").supported_options
    assert set(options) <= {option.name for option in (*known.generic, *known.private)}
    assert "27" in options.values()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--codec", "ffv1", "--crf", 20], "--crf"),
        (["--codec", "ffv1", "--bitrate", "4M"], "--bitrate"),
        (["--bitrate", 4000], "4000k"),
        (["--codec", "hevc", "--preset", "ultrafast", "--size", "40x22"], "larger --size"),
    ],
)
def test_what_an_encoder_cannot_do_is_refused(refused, clip, options, cause):
    assert cause in refused("convert", clip, "-o", "out.mkv", *SAME, *options, status=2)


@pytest.mark.parametrize("codec", ["h264", "hevc", "vp9"])
def test_the_bitrate_is_met(cli, noise, codec):
    options = "--codec", codec, "--preset", "ultrafast", "--bitrate", "200k"
    cli("convert", noise, "-o", "out.mp4", *SAME, *options)
    assert int(probe("out.mp4")["streams"][0]["bit_rate"]) == pytest.approx(200_000, rel=0.35)
