import shutil
import subprocess

import cv2
import numpy as np
import pytest
from PIL import Image
from support import (
    ffmpeg,
    first_frame,
    frame_times,
    lettered_globe,
    make_clip,
    need,
    probe,
    psnr,
    read,
    write,
)
from support.camera_files import (
    LENS_0,
    LENS_1,
    append,
    film,
    insta360_picture,
    message,
    metadata,
    trailer,
)

from fishstream.media.opening import open_file
from fishstream.media.read.filenames import primary_file

PAIR = "VID_20250101_120000_00_001.insv", "VID_20250101_120000_10_001.insv"
LOSSLESS = "--no-fit", "--codec", "ffv1"


@pytest.fixture(scope="module")
def lenses():
    return insta360_picture(0, LENS_0), insta360_picture(1, LENS_1)


def likeness(cli, *arguments):
    """Of the panorama, made with nothing but what the file says, to the scene."""
    result = cli("convert", *arguments, "-o", "out.png", "--size", "512x256", "--no-fit")
    assert "warning" not in result.err
    away_from_poles = slice(32, -32)
    return psnr(read("out.png")[away_from_poles], lettered_globe(512)[away_from_poles], blur=1)


def name_camera(path, model):
    command = [need("ExifTool"), "-q", "-overwrite_original", f"-Model={model}", path]
    subprocess.run(command, check=True)
    return path


@pytest.mark.parametrize("name", PAIR)
def test_an_insta360_pair_is_found_from_either_half(cli, tmp_path, lenses, name):
    append(film(tmp_path / PAIR[0], lenses[0]), trailer(metadata()))
    film(tmp_path / PAIR[1], lenses[1], frames=2)
    assert likeness(cli, name) > 34
    cli("convert", name, "-o", "out.mkv", *LOSSLESS)
    assert len(frame_times("out.mkv")) == 3


def test_two_insta360_tracks_and_an_indexed_trailer(cli, tmp_path):
    upright = [[*lens[:7], 90, *lens[8:]] for lens in (LENS_0, LENS_1)]
    clip = film(tmp_path / "renamed.mp4", *map(insta360_picture, (0, 1), upright))
    append(clip, trailer(metadata("Insta360 X5", upright), indexed=True))
    assert likeness(cli, clip) > 34


@pytest.mark.parametrize(("model", "order"), [("Insta360 ONE X2", 1), ("Insta360 X5", -1)])
def test_a_proxy_has_its_front_on_the_side_of_its_model(cli, tmp_path, lenses, model, order):
    clip = append(film(tmp_path / "a.lrv", np.hstack(lenses[::order])), trailer(metadata(model)))
    assert likeness(cli, clip) > 34


def test_an_insta360_still_shows_the_whole_sensor(cli, tmp_path):
    both = np.hstack([insta360_picture(0, LENS_0, 3040), insta360_picture(1, LENS_1, 3040)])
    still = write(tmp_path / "a.jpg", both).rename(tmp_path / "a.insp")
    assert likeness(cli, append(still, trailer(metadata("Insta360 X5")))) > 34


def test_the_trailer_of_a_real_one_r(footage):
    """exiftool gives 1480.69 1517.57 1520.13 ... -179.227 and 1479.61 4553.12 1526.43 ... 0.894."""
    front, back = open_file(footage / "video/insta360_oner_black_1s.insv").info.declared.lenses
    assert front["center"] == pytest.approx((1437.57 / 5760, 1440.13 / 2880))
    assert back["center"] == pytest.approx((4313.12 / 5760, 1446.43 / 2880))
    assert back["radius"] == pytest.approx((1479.61 / 5760, 1479.61 / 2880))
    assert (front["roll"], back["roll"]) == pytest.approx((90.773, -89.106), abs=0.01)


def test_the_front_file_given_as_the_back_turns_the_panorama_round(cli, tmp_path, lenses):
    append(film(tmp_path / "a.mp4", lenses[0]), trailer(metadata()))
    film(tmp_path / "b.mp4", lenses[1])
    assert likeness(cli, "b.mp4", "--back", "a.mp4", "--yaw", 180) > 34


def test_a_missing_lens_is_named(cli, tmp_path, lenses):
    append(film(tmp_path / PAIR[0], lenses[0]), trailer(metadata()))
    assert f"{PAIR[1]} is missing" in cli("convert", PAIR[0], "-o", "out.png", "--no-fit").err


def test_a_damaged_trailer_costs_only_the_calibration(cli, tmp_path, lenses):
    clip = append(film(tmp_path / "a.insv", *lenses), trailer(metadata()[:-9]))
    assert "no usable calibration" in cli("convert", clip, "-o", "out.png", "--no-fit").err


@pytest.fixture(scope="module")
def ideal_lenses(tmp_path_factory):
    globe = write(tmp_path_factory.mktemp("globe") / "globe.png", lettered_globe(512))
    view = "v360=e:fisheye:h_fov=190:v_fov=190:w=288:h=288:yaw={}"
    return [first_frame(globe, view.format(yaw)) for yaw in (0, 180)]


def test_the_first_of_two_tracks_is_the_front_beside_a_thumbnail(cli, tmp_path, ideal_lenses):
    thumbnail = [
        "-c:v:2",
        "mjpeg",
        "-disposition:v:2",
        "attached_pic",
        "-filter:v:2",
        "trim=0:0.01",
    ]
    film(tmp_path / "a.OSV", *ideal_lenses, lettered_globe(), options=thumbnail)
    assert likeness(cli, "a.OSV") > 33


def test_a_track_that_is_called_the_back_is_the_back(cli, tmp_path, ideal_lenses):
    film(tmp_path / "a.mp4", *ideal_lenses[::-1], options=["-metadata:s:0", "handler_name=Rear"])
    assert likeness(cli, "a.mp4") > 33


def test_a_track_that_is_not_read_is_mentioned(cli, tmp_path, ideal_lenses):
    film(tmp_path / "a.mp4", ideal_lenses[0][:144, :144], ideal_lenses[1])
    assert "2 video tracks" in cli("convert", "a.mp4", "-o", "out.png", "--no-fit").err


def test_back_takes_a_still(cli, refused, tmp_path, ideal_lenses):
    write(tmp_path / "a.png", ideal_lenses[0])
    write(tmp_path / "b.png", ideal_lenses[1].astype(np.uint16) * 257)
    write(tmp_path / "small.png", ideal_lenses[1][:100])
    assert likeness(cli, "a.png", "--back", "b.png") > 33
    assert "288x100" in refused("convert", "a.png", "--back", "small.png", "-o", "x.png", status=1)
    assert "itself" in refused("convert", "a.png", "--back", "a.png", "-o", "x.png", status=2)
    line = refused("convert", "a.png", "--back", "b.png", "-o", "b.png", "--overwrite", status=2)
    assert "is the input" in line


@pytest.mark.parametrize("span", [(), ("--start", 0.25, "--duration", 0.2)])
def test_two_ten_bit_tracks_equal_one(cli, tmp_path, span):
    ten_bits = ["-c:v", "libx264", "-qp", 0, "-pix_fmt", "yuv420p10le", "-g", 4]
    noisy = ["-vf", "format=yuv420p10le,lutyuv=y=val+1"]
    make_clip("one.mp4", *noisy, *ten_bits, seconds=0.5, sound=False)
    halves = "split[a][b];[a]crop=128:128:128:0;[b]crop=128:128:0:0"
    ffmpeg("-i", "one.mp4", "-filter_complex", halves, *ten_bits, "-g:v:1", 7, "two.mp4")
    hashes = []
    for name in "one", "two":
        cli(
            "convert",
            f"{name}.mp4",
            "-o",
            f"{name}.mkv",
            "--from",
            "dual-fisheye",
            *LOSSLESS,
            *span,
        )
        assert probe(f"{name}.mkv")["streams"][0]["pix_fmt"] == "yuv420p10le"
        hashes.append(ffmpeg("-i", f"{name}.mkv", "-f", "framemd5", "-"))
    assert hashes[0] == hashes[1]
    one, two = (open_file(tmp_path / name) for name in ("one.mp4", "two.mp4"))
    assert len(two.samples(3)) == 3
    for sample in two.samples(3):
        assert np.array_equal(sample.planes[0], next(one.frames(sample.time)).planes[0])


def test_a_much_shorter_back_ends_the_video_with_a_warning(cli):
    make_clip("a.mp4", size="64x64", seconds=1, sound=False)
    make_clip("b.mp4", size="64x64", seconds=0.5, sound=False)
    result = cli("convert", "a.mp4", "--back", "b.mp4", "-o", "out.mkv", *LOSSLESS)
    assert "only 0.50 s have both" in result.err
    assert len(frame_times("out.mkv")) == 15


def test_gopro_max_matches_the_reference(cli, tmp_path, footage):
    tracks = [read(footage / f"gopro_max/max_3k_track{index}.jpg") for index in range(2)]
    film(tmp_path / "GS010001.360", *tracks, frames=1)
    cli("convert", "GS010001.360", "-o", "out.png", "--size", "2272x1136")
    assert psnr(read("out.png"), read(footage / "gopro_max/max_3k_reference.jpg"), blur=2) > 35


@pytest.mark.parametrize(("face", "side", "repeat"), [(1344, 1376, 64), (736, 768, 32)])
def test_both_gopro_max_sizes(cli, tmp_path, face, side, repeat):
    """The tracks are cut from ffmpeg's equi-angular cubemap, at a quarter of their real size."""
    face, side, repeat = face // 4, side // 4, repeat // 4
    globe = write(tmp_path / "globe.png", lettered_globe(512))
    padded = first_frame(globe, f"v360=e:eac:w={3 * face + 4}:h={2 * face + 8}")
    tracks = []
    for row in np.vsplit(padded, 2):
        faces = np.hsplit(row[2:-2, 2:-2], 3)
        for index in 0, 2:
            narrow = cv2.resize(faces[index], (side - repeat, face))
            faces[index] = np.hstack([narrow[:, : side // 2], narrow[:, -side // 2 :]])
        tracks.append(np.hstack(faces))
    assert likeness(cli, film(tmp_path / "a.360", *tracks)) > 33


def seam_agreement(cli, *arguments):
    """How well the detail that the two lenses see along the seam correlates."""
    bands = []
    for lens in "front", "back":
        options = ["--seam", lens, "--size", "512x256", "--no-fit"]
        cli("convert", *arguments, "-o", f"{lens}.png", *options)
        grey = read(f"{lens}.png").mean(axis=2)
        band = np.hstack([grey[32:-32, 126:130], grey[32:-32, 382:386]])
        bands.append((band - cv2.blur(band, (1, 31))).ravel())
    return np.corrcoef(bands)[0, 1]


def test_a_real_fusion_pair_is_found_on_its_two_cards(cli, tmp_path, footage):
    for lens, name in ("front", "100GFRNT/GPFR0007.JPG"), ("back", "100GBACK/GPBK0007.JPG"):
        (tmp_path / name).parent.mkdir()
        picture = read(footage / f"dual/gopro_fusion_photo_path_{lens}.jpg")
        write(tmp_path / name, cv2.resize(picture, (776, 750), interpolation=cv2.INTER_AREA))
    assert seam_agreement(cli, "100GFRNT/GPFR0007.JPG") > 0.6
    assert primary_file(tmp_path / "100GBACK/GPBK0007.JPG") == tmp_path / "100GFRNT/GPFR0007.JPG"


def test_a_real_theta_s_names_itself(cli, footage):
    clip = footage / "video/theta_s_native_1s.mp4"
    assert "Theta S" in open_file(clip).info.declared.top["description"]
    assert seam_agreement(cli, clip) > 0.5


@pytest.mark.parametrize(
    ("name", "model", "camera"),
    [("gear360_road.jpg", "SM-C200", "Gear 360"), ("insta360_x5_lab.jpg", "Insta360 X5", "Insta")],
)
def test_exif_picks_the_profile(cli, tmp_path, footage, name, model, camera):
    still = name_camera(shutil.copyfile(footage / "dual" / name, tmp_path / name), model)
    assert camera in open_file(still).info.declared.top["description"]
    cli("convert", still, "-o", "out.png", "--size", "256x128", "--no-fit")
    assert (read("out.png").max(axis=2) == 0).mean() < 0.001


def test_a_flat_picture_from_a_360_camera_gets_no_profile(tmp_path):
    still = name_camera(write(tmp_path / "a.jpg", lettered_globe()[:300, :400]), "SM-C200")
    assert open_file(still).info.declared.top == {}


def test_lead_files(tmp_path):
    leads = {
        **dict.fromkeys(PAIR, PAIR[0]),
        **dict.fromkeys(["GF010007.MP4", "GB010007.mp4"], "GF010007.MP4"),
        **{name: name for name in ["GPBK0008.MP4", "day_10_001.mp4", "GS010001.360", "A.JPG"]},
        **dict.fromkeys(["LRV_20250101_120000_11_001.insv", "a.LRV", "a.THM", "._a.mp4", "a.txt"]),
    }
    for name in leads:
        (tmp_path / name).touch()
    for name, lead in leads.items():
        assert primary_file(tmp_path / name) == (lead and tmp_path / lead)


def test_an_evo_folded_to_180_degrees_is_stereo_and_keeps_its_calibration(cli, tmp_path):
    upright = [*LENS_0[:5], 0, 0, 90, *LENS_0[8:]]
    folded = [*upright[:3], upright[3] + 3040, upright[4], 180, 0, -90, *upright[8:]]
    eye = insta360_picture(0, upright, side=576)  # fewer pixels blur the poles
    clip = film(tmp_path / "evo.insv", np.hstack([eye, eye]))
    append(clip, trailer(metadata("Insta360 EVO", (upright, folded))))
    cli("convert", clip, "--size", "512x256", "-o", "out.png")
    front = lettered_globe(512)[:, 128:384]
    assert psnr(read("out.png"), np.hstack([front, front]), blur=1) > 30


def test_an_older_trailer_gives_equidistant_lenses(tmp_path):
    """These are the numbers of a real ONE R, whose video is cropped to 2880 of 3040 pixels."""
    offset = b"2_1480.69_1517.57_1520.13_0_0_-179.227_1479.61_4553.12_1526.43_0_0_0.894_6080_3040_1"
    record = message({2: b"Insta360 OneR", 5: offset, 27: message({3: 2880, 4: 2880})})
    clip = append(film(tmp_path / "a.insv", lettered_globe(128), frames=1), trailer(record))
    front, back = open_file(clip).info.declared.lenses
    assert front["center"] == pytest.approx((1437.57 / 5760, 1440.13 / 2880))
    assert back["center"] == pytest.approx((4313.12 / 5760, 1446.43 / 2880))
    assert back["radius"] == pytest.approx((1479.61 / 5760, 1479.61 / 2880))
    assert (front["roll"], back["roll"]) == pytest.approx((90.773, -89.106), abs=0.01)


def test_a_fusion_pair_is_found_on_its_two_cards(tmp_path):
    front, back = tmp_path / "100GFRNT/GPFR0007.JPG", tmp_path / "100GBACK/GPBK0007.JPG"
    for path, level in (front, 200), (back, 50):
        path.parent.mkdir()
        write(path, np.full((60, 62, 3), level, np.uint8))
    source = open_file(back)
    assert "Fusion" in source.info.declared.top["description"]
    assert source.samples(1)[0].planes[0][30, [31, 93], 0].tolist() == [50, 200]
    assert primary_file(back) == front


def test_a_video_tag_picks_the_profile(tmp_path):
    tag = "-metadata", "model=RICOH THETA S"
    clip = make_clip(tmp_path / "a.mov", *tag, size="128x72", seconds=0.1, sound=False)
    assert "Theta S" in open_file(clip).info.declared.top["description"]


@pytest.mark.parametrize(("model", "camera"), [("SM-C200", "Gear 360"), ("Insta360 X5", "Insta")])
def test_the_exif_of_a_generated_still_picks_the_profile(tmp_path, model, camera):
    exif = Image.Exif()
    exif[272] = model
    Image.new("RGB", (128, 64)).save(tmp_path / "a.jpg", exif=exif)
    assert camera in open_file(tmp_path / "a.jpg").info.declared.top["description"]
