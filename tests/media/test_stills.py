"""Stills of every format, made by FFmpeg, Pillow, libheif and OpenEXR."""

import struct

import cv2
import numpy as np
import OpenEXR
import pillow_heif
import pytest
from PIL import Image, ImageCms
from support import ffmpeg, lettered_globe, psnr, read, write

SAME = ("--from", "equirect", "--to", "equirect", "--interp", "nearest")
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
ORANGE = (200, 100, 50)


def scene(width=256):
    return cv2.GaussianBlur(lettered_globe(width), (0, 0), 1)


def photo(picture):
    return Image.fromarray(picture[..., ::-1])


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif.update({272: "Box", 274: orientation})
    return exif.tobytes()


def save(image, path, **options):
    if path.suffix == ".heic":
        heif = pillow_heif.from_pillow(image)
        for other in options.pop("append_images", ()):
            heif.add_from_pillow(other)
        heif.save(path, quality=95, **options)
    else:
        image.save(path, quality=95, **options)
    return path


def light_by_ffmpeg(path, size=(64, 32)):
    """As BGR."""
    content = ffmpeg("-i", path, "-f", "rawvideo", "-pix_fmt", "gbrpf32le", "-")
    green, blue, red = np.frombuffer(content, "<f4").reshape(3, size[1], size[0])
    return np.dstack([blue, green, red])


def write_exr(path, channels, **header):
    OpenEXR.File(header, {k: np.ascontiguousarray(v) for k, v in channels.items()}).write(str(path))


def warnings_of(result):
    return [line for line in result.err.splitlines() if line.startswith("warning")]


@pytest.mark.parametrize("suffix", [".heic", ".avif", ".webp"])
def test_a_turned_photo_comes_with_its_profile_and_exif(cli, tmp_path, suffix):
    stored = photo(scene()).transpose(Image.Transpose.ROTATE_90)
    source = save(stored, tmp_path / f"in{suffix}", exif=camera_exif(6), icc_profile=PROFILE)
    assert not warnings_of(cli("convert", source, *SAME, "-o", "out.webp"))
    with Image.open(tmp_path / "out.webp") as written:
        assert written.info["icc_profile"] == PROFILE
        assert (written.getexif()[272], written.getexif()[274]) == ("Box", 1)
        assert b"equirectangular" in written.info["xmp"]
    assert psnr(read(tmp_path / "out.webp"), scene()) > 30


def test_every_tile_of_a_heic_is_read(cli, tmp_path, monkeypatch):
    if not hasattr(pillow_heif.options, "GRID_TILE_SIZE"):
        pytest.skip("this pillow-heif writes no tiles")
    monkeypatch.setattr(pillow_heif.options, "GRID_TILE_SIZE", 64)
    source = save(photo(scene()), tmp_path / "in.heic")
    assert b"grid" in source.read_bytes()
    cli("convert", source, *SAME, "-o", "out.png")
    assert psnr(read(tmp_path / "out.png"), scene()) > 30


@pytest.mark.parametrize("suffix", [".heic", ".avif"])
def test_ten_bits_stay_ten(cli, tmp_path, suffix):
    ramp = np.dstack([np.tile(np.arange(400, 528, dtype=np.uint16), (64, 1))] * 3)
    source = tmp_path / f"in{suffix}"
    if suffix == ".heic":
        pillow_heif.from_bytes("RGB;16", (128, 64), (ramp << 6).tobytes()).save(source, quality=-1)
    elif cv2.haveImageWriter(suffix):
        cv2.imwrite(source, ramp, [cv2.IMWRITE_AVIF_DEPTH, 10, cv2.IMWRITE_AVIF_QUALITY, 100])
    else:
        pytest.skip("this OpenCV has no AVIF")
    cli("convert", source, *SAME, "-o", "out.png")
    assert np.abs(read(tmp_path / "out.png") / 64 - ramp).max() < 1


@pytest.mark.parametrize("source", ["in.hdr", "in.exr", "in.tif"])
@pytest.mark.parametrize("output", ["out.hdr", "out.exr", "out.tif"])
def test_light_keeps_its_range(cli, tmp_path, source, output):
    light = np.full((32, 64, 3), (0.125, 0.25, 0.5), np.float32)
    light[4:8, 8:16] = 50, 40, 30
    if source == "in.exr":
        write_exr(tmp_path / source, {"RGB": light[..., ::-1].astype(np.float16)})
    else:
        write(tmp_path / source, light)
    assert not warnings_of(cli("convert", source, *SAME, "-o", output))
    written = (read if output == "out.tif" else light_by_ffmpeg)(tmp_path / output)
    assert written == pytest.approx(light, rel=0.01)


def test_linear_light_gets_the_curve_of_srgb_and_loses_it_again(cli, tmp_path):
    light = np.full((32, 64, 3), (0.0, 0.18, 50), np.float32)
    write_exr(tmp_path / "in.exr", {"RGB": light[..., ::-1]})
    (warning,) = warnings_of(cli("convert", "in.exr", *SAME, "-o", "out.png"))
    assert "brighter than white" in warning
    assert read(tmp_path / "out.png")[9, 9] / 257 == pytest.approx([0, 117.6, 255], abs=0.1)
    cli("convert", "out.png", *SAME, "-o", "back.exr")
    assert light_by_ffmpeg(tmp_path / "back.exr")[9, 9] == pytest.approx([0, 0.18, 1], abs=1e-4)


def test_linear_light_to_a_video(cli, tmp_path):
    write(tmp_path / "in.hdr", np.full((32, 64, 3), 0.25, np.float32))
    cli("convert", "in.hdr", *SAME, "-o", "out.mp4")
    ffmpeg("-i", tmp_path / "out.mp4", "-pix_fmt", "rgb24", tmp_path / "out.png")
    assert read(tmp_path / "out.png").mean() == pytest.approx(137, abs=3)


def test_radiance_stored_from_the_bottom_up(cli, tmp_path):
    rows = b"".join(bytes([128, 128, 128, 129 + row]) * 4 for row in range(2))
    (tmp_path / "in.hdr").write_bytes(
        b"#?RGBE\n# note\nFORMAT=32-bit_rle_rgbe\n\n+Y 2 +X 4\n" + rows
    )
    cli("convert", "in.hdr", *SAME, "--size", "4x2", "-o", "out.tif")
    assert read(tmp_path / "out.tif")[:, 0, 0].tolist() == [2, 1]


def test_a_layered_exr_that_stores_part_of_its_window(cli, tmp_path):
    plane = np.full((16, 32), 3, np.float32)
    channels = {f"View.Combined.{name}": plane for name in "RGB"} | {"View.Depth.Z": plane}
    window = lambda *corners: tuple(np.array(corners, np.int32).reshape(2, 2))  # noqa: E731
    shown, stored = window(0, 0, 63, 31), window(8, 4, 39, 19)
    write_exr(tmp_path / "in.exr", channels, displayWindow=shown, dataWindow=stored)
    (warning,) = warnings_of(cli("convert", "in.exr", *SAME, "-o", "out.tif"))
    assert "View.Depth.Z" in warning
    expected = np.zeros((32, 64, 3))
    expected[4:20, 8:40] = 3
    assert (read(tmp_path / "out.tif") == expected).all()


@pytest.mark.parametrize("kind", ["straight", "premultiplied", "grey", "deep", "exr", "webp"])
def test_alpha_leaves_the_colours_alone(cli, tmp_path, kind):
    colour = (90, 90, 90) if kind == "grey" else ORANGE
    image = Image.new("RGBA", (64, 32), (*colour, 128))
    source = tmp_path / f"in.{kind if kind in ('exr', 'webp') else 'tif'}"
    if kind == "deep":
        image.save(tmp_path / "in.png")
        ffmpeg("-i", tmp_path / "in.png", "-pix_fmt", "rgba64le", source)
    elif kind == "exr":
        light = ((np.array(colour) / 255 + 0.055) / 1.055) ** 2.4
        write_exr(source, {"RGBA": np.full((32, 64, 4), np.append(light, 1) * 128 / 255, "f4")})
    elif kind == "premultiplied":
        Image.new("RGBA", (64, 32), (100, 50, 25, 128)).save(source)
        entry = struct.pack("<HHI", 338, 3, 1)
        source.write_bytes(source.read_bytes().replace(entry + b"\2", entry + b"\1"))
    else:
        image.convert("LA" if kind == "grey" else "RGBA").save(source, lossless=True)
    cli("convert", source, *SAME, "-o", "out.png")
    with Image.open(tmp_path / "out.png") as written:
        assert written.getpixel((9, 9)) == pytest.approx((*colour, 128), abs=1)


def test_one_warning_names_all_that_is_left_out(cli, tmp_path):
    page = Image.new("RGBA", (64, 32), (*ORANGE, 128))
    options = {"exif": camera_exif(), "icc_profile": PROFILE}
    page.save(tmp_path / "in.tif", save_all=True, append_images=[page, page], **options)
    (warning,) = warnings_of(cli("convert", "in.tif", *SAME, "-o", "out.hdr"))
    assert all(word in warning for word in ("EXIF", "profile", "alpha", "2 further pages"))
    write(tmp_path / "deep.png", np.full((32, 64, 3), 999, np.uint16))
    assert "beyond 8 bits" in cli("convert", "deep.png", *SAME, "-o", "out.jpg").err


@pytest.mark.parametrize("suffix", [".png", ".webp", ".mpo", ".heic"])
def test_further_pictures_are_named(cli, tmp_path, suffix):
    first, second = (Image.new("RGB", (64, 32), colour) for colour in (ORANGE, "blue"))
    source = save(first, tmp_path / f"in{suffix}", save_all=True, append_images=[second])
    (warning,) = warnings_of(cli("convert", source, *SAME, "-o", "out.png"))
    assert "1 further" in warning
    assert read(tmp_path / "out.png")[9, 9, 2::-1].tolist() == pytest.approx(ORANGE, abs=4)


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
def test_the_zeros_of_a_black_area_are_no_damage(cli, tmp_path, mode, progressive):
    picture = np.zeros((1024, 2048, 3), np.uint8)
    picture[:64, :128] = lettered_globe(128)[:64, :128]
    image = Image.fromarray(picture).convert(mode)
    path = save(image, tmp_path / "in.jpg", optimize=True, progressive=progressive)
    assert bytes(512) in path.read_bytes()
    assert "damaged" not in cli("convert", path, *SAME, "-o", "out.png").err


@pytest.mark.parametrize("gap", ["end", "middle"])
def test_a_jpeg_that_a_download_left_zeros_in(cli, tmp_path, gap):
    content = bytearray(cv2.imencode(".jpg", lettered_globe(256))[1])
    start, end = len(content) // 3, len(content) if gap == "end" else len(content) * 2 // 3
    content[start:end] = bytes(end - start)
    (tmp_path / "in.jpg").write_bytes(content)
    assert "is damaged" in cli("convert", "in.jpg", *SAME, "-o", "out.png").err


@pytest.mark.parametrize("quirk", ["padding before the end", "fill bytes", "broken metadata"])
def test_a_quirk_outside_the_picture_data_is_no_damage(cli, tmp_path, quirk):
    content = cv2.imencode(".jpg", scene())[1].tobytes()
    quirky = {
        "padding before the end": content[:-2] + bytes(9) + content[-2:],
        "fill bytes": content.replace(b"\xff\xc4", b"\xff\xff\xff\xc4", 1),
        "broken metadata": content[:2] + b"\xff\xe3\0\3x" + content[2:],
    }
    (tmp_path / "in.jpg").write_bytes(quirky[quirk])
    assert not warnings_of(cli("convert", "in.jpg", *SAME, "-o", "out.png"))


def test_zeros_after_a_whole_jpeg_are_no_damage(cli, tmp_path):
    (tmp_path / "in.jpg").write_bytes(cv2.imencode(".jpg", scene())[1].tobytes() + bytes(4096))
    assert not warnings_of(cli("convert", "in.jpg", *SAME, "-o", "out.png"))


@pytest.mark.parametrize("suffix", [".heic", ".avif", ".webp", ".exr", ".hdr", ".tif"])
@pytest.mark.parametrize("filling", [b"", b"\0"])
def test_half_a_file_never_passes_for_whole(cli, tmp_path, suffix, filling):
    source = tmp_path / f"in{suffix}"
    noise = np.random.default_rng(1).integers(0, 255, (64, 128, 3), np.uint8)
    if suffix == ".exr":
        write_exr(source, {"RGB": noise.astype(np.float32)})
    elif suffix in (".hdr", ".tif"):
        write(source, noise)
    else:
        save(photo(noise), source)
    content = source.read_bytes()
    source.write_bytes(content[: len(content) // 2] + filling * (len(content) - len(content) // 2))
    decodes = filling and suffix in (".heic", ".avif", ".webp")
    result = cli("convert", source, *SAME, "--quiet", "-o", "out.png", status=0 if decodes else 1)
    (line,) = result.err.splitlines()
    assert "damaged" in line
    assert not result.out


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("preview.tif", {50706: b"\1\4\0\0"}, "RAW"),
        ("preview.nef", {}, "RAW"),
        ("in.cr3", b"\0\0\0\x18ftypcrx ", "RAW"),
        ("in.raf", b"FUJIFILMCCD-RAW ", "RAW"),
        ("in.jxl", b"\xff\x0a", "JPEG XL"),
        ("in.hdr", b"#?RADIANCE\n\n-Y 40000 +X 80000\n", "over the limit"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(refused, tmp_path, name, content, words):
    if isinstance(content, dict):
        Image.new("RGB", (16, 8)).save(tmp_path / name, "TIFF", tiffinfo=content)
    else:
        (tmp_path / name).write_bytes(content + bytes(64))
    assert words in refused("convert", name, *SAME, "-o", "out.png", status=1)
