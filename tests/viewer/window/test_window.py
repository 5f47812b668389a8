"""The preview in a real window."""

import shlex
import tomllib

import cv2
import numpy as np
from support import (
    ffmpeg,
    first_frame,
    frame_times,
    lettered_globe,
    make_clip,
    psnr,
    read,
    wait_for,
    write,
)
from support.screen import window, window_manager
from support.senders import PASSWORD, MjpegCamera

from fishstream.viewer.window.overlay import help_panel

CLEAR_OF_TEXT = slice(70, -70)


def fisheye_still(folder):
    globe = write(folder / "globe.png", lettered_globe())
    return write(folder / "my lens.png", first_frame(globe, "v360=e:fisheye:w=600:h=600")).name


def saved_profile(screen, path):
    screen.xdotool("key", "Return")
    wait_for(path.exists)
    return tomllib.loads(path.read_text())


def test_the_profile_and_the_command_give_the_picture_on_screen(cli, display, tmp_path):
    options = ["--no-fit", "--size", "640x360", "--save-profile", "saved.toml"]
    with window(display, tmp_path, "preview", fisheye_still(tmp_path), *options) as screen:
        screen.press("Right", "Right", "Up", "shift+d", "x", "bracketright", "l", "period")
        screen.do("mousedown", 1, "mousemove_relative", 64, 0, "sleep", 0.1, "mouseup", 1)
        for button in (4, 4, 4, 5):
            screen.do("click", button)
        screen.press("plus", "p")
        saved = saved_profile(screen, tmp_path / "saved.toml")
        cli("convert", "my lens.png", "--profile", "saved.toml", "-o", "saved.png")
        converted = read("saved.png")
        wait_for(
            lambda: psnr(screen.picture(640, 360)[CLEAR_OF_TEXT], converted[CLEAR_OF_TEXT]) > 50
        )
        command = shlex.split(screen.quit())

    aim = {"fov": 75, "yaw": 6, "pitch": 5, "roll": 2}
    assert saved["view"] == {"projection": "perspective", **aim}
    assert saved["lens"]["fov"] == 181
    assert "--profile" not in command
    cli(*command[1:])
    assert psnr(read("out.png"), converted) > 50
    assert psnr(read(next(tmp_path.glob("fishstream-*.png"))), converted) > 50


def test_clicks_pick_a_view_and_aim_it(display, tmp_path):
    options = ["--no-fit", "--to", "quad", "--size", "3200x1800", "--save-profile", "saved.toml"]
    with window(display, tmp_path, "preview", fisheye_still(tmp_path), *options) as screen:
        assert screen.has_size("1280x720")
        screen.do("mousemove", "--window", screen.window, 300, 600, "click", 4)
        tile = screen.picture(1280, 720)[:360, 640:]

        def is_enlarged():
            half = cv2.resize(screen.picture(1280, 720), (640, 360), interpolation=cv2.INTER_AREA)
            return psnr(half[50:-9, 9:-9], tile[50:-9, 9:-9], blur=2) > 30

        screen.double_click(900, 200)
        wait_for(is_enlarged)
        screen.press("x")
        screen.double_click(900, 200)
        screen.press("o")
        wait_for(lambda: screen.picture(1280, 720)[100:, :280].max() == 0)
        screen.click(460, 360)  # half way from the centre to the rim, on the left
        saved = saved_profile(screen, tmp_path / "saved.toml")
        screen.press("f")
        screen.quit()  # during the fit
    assert [view["fov"] for view in saved["view"]] == [80, 80, 75, 80]
    assert saved["size"] == [3200, 1800]
    assert [view["roll"] for view in saved["view"]] == [0, 2, 0, 0]
    assert (round(saved["view"][1]["yaw"]), round(saved["view"][1]["pitch"])) == (-45, 0)


def test_a_video_plays_records_seeks_and_takes_keyframes(display, tmp_path):
    make_clip(tmp_path / "in.mp4", seconds=4, sound=False)
    options = ["--no-fit", "--size", "640x320", "--save-profile", "saved.toml"]
    with window(display, tmp_path, "preview", "in.mp4", *options) as screen:

        def picture():
            return screen.picture(640, 320)[CLEAR_OF_TEXT]

        def wait_for_rest():
            before = picture()
            screen.xdotool("sleep", 0.3)
            return (picture() == before).all()

        screen.press("r")
        for _ in range(3):
            wait_for(lambda before=picture(): psnr(picture(), before) < 45)  # noqa: B008
        screen.press("space")
        wait_for(wait_for_rest)
        screen.press("n")
        for x, keys in ((165, ["e"]), (475, ["Right", "e"])):  # a quarter and three quarters
            before = picture()
            screen.click(x, 306)
            wait_for(lambda before=before: (picture() != before).any())
            screen.press(*keys)
        saved = saved_profile(screen, tmp_path / "saved.toml")
        assert "--profile saved.toml" in screen.quit("Escape")  # while still recording
    assert [(round(each["time"], 1), each["yaw"]) for each in saved["keyframe"]] == [(1, 0), (3, 5)]
    assert len(frame_times(next(tmp_path.glob("fishstream-*.mp4")))) >= 3


def test_a_360_video_is_a_player_that_converts_a_span(cli, display, tmp_path):
    globe = write(tmp_path / "globe.png", lettered_globe(512))
    ffmpeg("-loop", 1, "-r", 10, "-i", globe, "-t", 4, "-vf", "v360=e:dfisheye", "in.mp4")
    options = ["--no-fit", "--lens-fov", 180, "--save-profile", "saved.toml"]

    def shows(size, filters, rows=CLEAR_OF_TEXT):
        expected = first_frame(globe, filters)
        wait_for(lambda: psnr(screen.picture(*size)[rows], expected[rows], blur=4) > 25)

    with (
        window_manager(display, tmp_path),
        window(display, tmp_path, "preview", "in.mp4", *options) as screen,
    ):
        screen.press("space")
        screen.do("mousedown", 1, "mousemove_relative", 128, 0, "sleep", 0.1, "mouseup", 1)
        screen.xdotool("windowsize", screen.window, 900, 600)
        shows((900, 600), "v360=e:flat:yaw=-9:h_fov=90:v_fov=67.4:w=900:h=600")
        screen.press("F11")
        shows((1400, 900), "v360=e:flat:yaw=-9:h_fov=90:v_fov=65.5:w=1400:h=900")
        screen.press("Escape", "u")
        shows((900, 600), "scale=900:450,pad=900:600:0:75")
        assert screen.picture(900, 600)[45:70].max() == 0
        saved = saved_profile(screen, tmp_path / "saved.toml")
        assert (saved["view"]["projection"], saved["view"]["yaw"]) == ("equirect", 0)

        screen.press("v", "h")
        help_text = help_panel((900, 600)).min(axis=-1) > 200
        top, left = np.subtract((600, 900), help_text.shape) // 2

        def is_whole():
            seen = screen.picture(900, 600)[top:, left:][: len(help_text), : help_text.shape[1]]
            return seen[help_text].min() > 200

        wait_for(is_whole)
        assert screen.has_size("900x600")
        screen.press("h", "Home", "y", "less", "n", "n", "greater", "c")
        wait_for((tmp_path / "in-clip.mp4").exists)
        command = shlex.split(screen.quit())
    cli(*command[1:])
    assert len(frame_times("in-clip.mp4")) == len(frame_times("out.mp4")) == 3
    assert first_frame("in-clip.mp4").shape[1] == 4 * len(first_frame("in-clip.mp4"))
    assert psnr(first_frame("in-clip.mp4"), first_frame("out.mp4")) > 40


def test_a_stream_that_stalls_is_dimmed_and_its_password_is_never_shown(display, tmp_path):
    with (
        MjpegCamera() as camera,
        window(display, tmp_path, "preview", camera.url, "--no-fit", "--level") as screen,
    ):

        def shows_message():
            return screen.picture(1280, 720)[300:420].std(axis=(0, 1)).max() > 10

        assert PASSWORD not in screen.xdotool("getwindowname", screen.window)
        camera.is_stalled = True
        wait_for(shows_message)
        camera.size, camera.is_stalled = (320, 240), False
        wait_for(lambda: not shows_message())
        screen.press("semicolon")
        command = screen.quit()
    assert {"--stabilize", "--level"} <= set(command.split())
    assert f"admin:***@{camera.address}" in command
