"""The preview in a real window."""

import shlex
import tomllib

from screen import window
from support import first_frame, frame_times, lettered_globe, make_clip, psnr, read, wait_for, write

CLEAR_OF_TEXT = slice(70, -70)


def test_the_profile_and_the_command_give_the_picture_on_screen(cli, display, tmp_path):
    globe = write(tmp_path / "globe.png", lettered_globe())
    write(tmp_path / "my lens.png", first_frame(globe, "v360=e:fisheye:w=600:h=600"))
    options = ["--no-fit", "--size", "640x360", "--save-profile", "saved.toml"]
    with window(display, tmp_path, "preview", "my lens.png", *options) as screen:
        screen.press("Right", "Right", "Up", "shift+d", "x", "bracketright", "l", "period")
        screen.xdotool("mousedown", 1, "mousemove_relative", 64, 0, "sleep", 0.2, "mouseup", 1)
        screen.xdotool("click", 4, "click", 4, "click", 4, "click", 5)
        screen.press("plus", "p", "Return")
        wait_for((tmp_path / "saved.toml").exists)
        cli("convert", "my lens.png", "--profile", "saved.toml", "-o", "saved.png")
        converted = read("saved.png")
        wait_for(
            lambda: psnr(screen.picture(640, 360)[CLEAR_OF_TEXT], converted[CLEAR_OF_TEXT]) > 50
        )
        command = shlex.split(screen.quit())

    saved = tomllib.loads((tmp_path / "saved.toml").read_text())
    assert saved["view"] == {
        "projection": "perspective",
        "fov": 75,
        "yaw": 6,
        "pitch": 5,
        "roll": 2,
    }
    assert saved["lens"]["fov"] == 181
    cli(*command[1:])
    assert psnr(read("out.png"), converted) > 50
    assert psnr(read(next(tmp_path.glob("fishstream-*.png"))), converted) > 50


def test_a_video_plays_pauses_and_records(display, tmp_path):
    make_clip(tmp_path / "in.mp4")
    with window(display, tmp_path, "preview", "in.mp4", "--no-fit", "--size", "640x320") as screen:

        def picture():
            return screen.picture(640, 320)[CLEAR_OF_TEXT]

        def differs_from(before):
            return wait_for(lambda: psnr(picture(), before) < 45)

        screen.press("r")
        for _ in range(3):
            differs_from(picture())
        screen.press("space")
        for key in "nho":
            wait_for(lambda: (picture() == picture()).all())
            before = picture()
            screen.press(key)
            differs_from(before)
        screen.quit("Escape")  # while still recording
    assert len(frame_times(next(tmp_path.glob("fishstream-*.mp4")))) >= 3
