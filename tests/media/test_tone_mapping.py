"""HDR on ordinary screens, against zimg and FFmpeg's tonemap filter."""

import numpy as np
import pytest
from support import ffmpeg, read, write

from fishstream.media.opening import open_source
from fishstream.media.pixels import to_bgr8, tone_map

PEAKS = {"smpte2084": 10000, "arib-std-b67": 1000}


def hdr_patches(path, transfer):
    """Flat patches: a grey scale up to the peak, and dull colours."""
    greys = np.repeat(np.linspace(0, 1, 16)[:, None], 3, axis=1)
    colours = np.random.default_rng(1).uniform(-0.06, 0.06, (16, 3)) + 0.2 + 0.6 * greys
    patches = np.kron(np.stack([greys, colours]), np.ones((8, 8, 1)))
    write(path.with_suffix(".png"), (65535 * patches).astype(np.uint16))
    tags = f"setparams=color_primaries=bt2020:color_trc={transfer}:colorspace=bt2020nc"
    filters = f"scale=out_color_matrix=bt2020,format=yuv444p10le,{tags}"
    ffmpeg("-i", path.with_suffix(".png"), "-vf", filters, "-c:v", "ffv1", path)
    return path


def by_ffmpeg(path, transfer, screen):
    curve = f"tonemap=mobius:param=0.5:peak={PEAKS[transfer] / 203}:desat=0"
    light = "zscale=t=linear:npl=203:agamma=0,format=gbrpf32le,zscale=p=bt709"
    filters = f"{light},{curve},zscale=t={screen}:r=full,format=gbrp"
    ffmpeg("-i", path, "-vf", filters, path.with_name(f"{screen}.png"))
    return read(path.with_name(f"{screen}.png"))


def difference(first, second):
    return np.abs(first[4::8, 4::8].astype(int) - second[4::8, 4::8]).max()


@pytest.mark.parametrize("transfer", PEAKS)
def test_frames_are_tone_mapped_as_by_ffmpeg(tmp_path, transfer):
    clip = hdr_patches(tmp_path / "hdr.mkv", transfer)
    with open_source(clip) as source:
        (frame,) = source.samples(1)
    assert difference(to_bgr8(frame), by_ffmpeg(clip, transfer, "iec61966-2-1")) <= 2
    for_video = tone_map(frame)
    assert difference(for_video.planes[0], by_ffmpeg(clip, transfer, "bt709")) <= 2
    assert (for_video.format.primaries, for_video.format.transfer) == (1, 1)


@pytest.mark.parametrize("transfer", PEAKS)
def test_a_deep_png_stays_hdr_and_a_jpeg_is_tone_mapped(cli, tmp_path, transfer):
    clip = hdr_patches(tmp_path / "hdr.mkv", transfer)
    same = "--from", "equirect", "--to", "equirect", "--size", "128x16"
    assert "tone-mapped" not in cli("convert", clip, *same, "-o", "deep.png").err
    for source in clip, "deep.png":
        assert "tone-mapped" in cli("convert", source, *same, "-o", "out.jpg", "--overwrite").err
        assert (
            difference(read(tmp_path / "out.jpg"), by_ffmpeg(clip, transfer, "iec61966-2-1")) <= 6
        )
