"""What the window and the page share: playing, seeking, fitting again, and what is saved."""

import tomllib
from contextlib import closing
from dataclasses import replace
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from support import lettered_globe, make_clip, probe, psnr, read, side_data, wait_for, write
from support.serving import HandCamera

from fishstream.chain import Chain
from fishstream.cli.flags import as_arguments
from fishstream.config import ConvertConfig
from fishstream.jobs.plan import make_plan
from fishstream.media.opening import open_source
from fishstream.media.pixels import to_picture
from fishstream.viewer.controls import Controls
from fishstream.viewer.playback import FrameRateMeter
from fishstream.viewer.rendering import PreviewRenderer
from fishstream.viewer.session import Session
from fishstream.viewer.viewport import Viewport
from fishstream.viewer.window.convert_options import equivalent_options
from fishstream.viewer.window.overlay import draw_status
from fishstream.viewer.window.saving import FileSaver


def playing(source, **options):
    return closing(
        Session(
            source,
            make_plan(source, ConvertConfig.from_options({"fit": False, **options})).settings,
        )
    )


def saver_of(session, path):
    return FileSaver(Viewport(session, (640, 360)), path, None)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return make_clip(tmp_path_factory.mktemp("clip") / "in.mp4", seconds=5, sound=False)


def test_seeking_by_keys_and_between_keyframes(clip):
    with playing(open_source(clip)) as session:

        def reaches(frame_number, *keys):
            for key in keys:
                session.press(key)
            wait_for(lambda: session.render_state().frame.time * 30 == frame_number)

        reaches(0, "space", "home")
        reaches(2, "n", "n")
        session.press("e")
        reaches(149, "y", "y", "y")
        reaches(0, "t", "t", "t")
        reaches(120, "y", "y")
        reaches(2, "right", "e", "pageup")
        assert session.render_state().settings.view.yaw == 0
        reaches(120, "pagedown")
        assert session.render_state().settings.view.yaw == 5
        session.press("pagedown")
        assert session.notice == "there is no later keyframe"
        session.press("backspace")
        assert session.timeline.keyframes == (0.067,)
        assert "paused" in session.playback.status()


def test_a_video_that_can_be_read_once_ends(clip):
    source = open_source(make_clip(clip.with_name("short.mp4"), seconds=0.1, sound=False))
    source.info = replace(source.info, files=(), duration=None)
    with playing(source) as session:
        assert wait_for(lambda: session.playback.problem) == "The stream has ended"
        assert session.render_state().frame.time * 30 == 2


def test_a_still_has_no_frame_rate_and_no_keyframes(tmp_path):
    with playing(open_source(write(tmp_path / "in.png", lettered_globe()))) as session:
        session.press("e")
        assert not session.controls.settings.keyframes
        assert "fps" not in " ".join(session.playback.status())


def test_a_meter_counts_skipped_frames_and_expects_the_next(monkeypatch):
    meter = FrameRateMeter()
    for number in (5, 6, 6, 9, 10):
        monkeypatch.setattr(
            "fishstream.viewer.playback.time", Mock(monotonic=lambda n=number: n / 10)
        )
        meter.count(number)
    assert (meter.skipped, meter.rate, meter.seconds_to_next) == pytest.approx((2, 6, 1 / 6))


@pytest.mark.parametrize(("now", "left"), [(1.15, 0.05), (1.25, -0.05), (1.35, np.inf)])
def test_a_late_frame_is_expected_until_the_one_after_is_due(monkeypatch, now, left):
    clock = Mock(monotonic=Mock(side_effect=[1.0, 1.1, now]))
    monkeypatch.setattr("fishstream.viewer.playback.time", clock)
    meter = FrameRateMeter()
    meter.count(1)
    meter.count(2)
    assert meter.seconds_to_next == pytest.approx(left)


def test_the_status_wraps_in_a_narrow_picture():
    phrases = ("perspective 90°", "yaw 0°  pitch 0°  roll 0°", "lens 180.0°", "ceiling", "30 fps")
    wide, narrow = (np.zeros((200, width, 3), np.uint8) for width in (900, 240))
    for picture in (wide, narrow):
        draw_status(picture, phrases)
    assert narrow.sum() == wide.sum() > 0


def test_a_lost_signal_dims_the_picture_until_it_returns_at_another_size():
    camera = HandCamera(np.full((200, 200, 3), 200, np.uint8))
    with playing(camera) as session:
        camera.is_lost, camera.dropped = True, 7
        assert np.median(PreviewRenderer().render_views(session.render_state(), (640, 360))) < 100
        assert session.playback.status()[-1] == "7 dropped"
        camera.picture, camera.is_lost = np.full((300, 300, 3), 150, np.uint8), False
        wait_for(lambda: session.render_state().frame.size == (300, 300))
        assert np.median(PreviewRenderer().render_views(session.render_state(), (640, 360))) == 150


def test_f_fits_the_circle_again_and_keeps_the_view():
    circle = cv2.circle(np.zeros((480, 640), np.uint8), (350, 230), 200, 1, cv2.FILLED)
    with playing(HandCamera(lettered_globe()[:480, :640] * circle[..., None])) as session:
        session.press("f")
        session.press("right")
        wait_for(lambda: session.controls.settings.camera != session.controls.initial.camera)
        settings = session.render_state().settings
    assert settings.camera.lenses[0].center_pixels((640, 480)) == pytest.approx((350, 230), abs=2)
    assert settings.view.yaw == 5


def test_saving_keeps_the_description_of_the_file(clip, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('version = 1\ndescription = "Above the till"\n')
    with playing(open_source(clip)) as session, closing(saver_of(session, path)) as saver:
        session.press("x")
        saver.save_profile()
    saved = tomllib.loads(path.read_text())
    assert (saved["description"], saved["view"]["roll"]) == ("Above the till", 2)


def test_a_recording_that_turns_flat_goes_on_in_an_untagged_file(clip, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with playing(open_source(clip)) as session, closing(saver_of(session, None)) as saver:
        saver.recording.toggle()
        first = wait_for(lambda: saver.recording.path)
        session.press("v")
        wait_for(lambda: saver.recording.path not in (None, first))
    shapes = {}
    for path in tmp_path.glob("*.mp4"):
        stream = probe(path)["streams"][0]
        shapes["Spherical Mapping" in side_data(path)] = round(stream["width"] / stream["height"])
    assert shapes == {True: 2, False: 4}


def check_equivalent(cli, path, given, keys, meanwhile=lambda: None):
    """Returns the printed options."""
    config = ConvertConfig.from_options(given)
    with open_source(path, config.input_options) as source:
        planned = replace(make_plan(source, config).settings, sampler=config.sampler)
        controls = Controls(planned, source.info.size)  # as the preview does
        meanwhile()
        for key in keys:
            controls.press(key)
        options = equivalent_options(source, given, config, controls, None)
        with closing(source.frames()) as frames:
            shown = to_picture(Chain().render(next(frames), controls.current_settings))
    cli("convert", path, "-o", "out.png", *as_arguments(options))
    assert psnr(read("out.png"), shown) > 45
    return options


@pytest.mark.parametrize("keys", ["", "dx", "v", "]", "bl", "m", "g"])
@pytest.mark.parametrize("given", [{}, {"parallax": True, "size": "200x100"}, {"to": "quad"}])
def test_the_printed_command_gives_the_same_picture(cli, tmp_path, given, keys):
    path = write(tmp_path / "in.png", lettered_globe(256))
    check_equivalent(cli, path, {"layout": "dual-fisheye", "fit": False, **given}, keys)


def test_the_printed_command_does_not_trust_a_profile_that_was_replaced(cli, tmp_path):
    path, profile = write(tmp_path / "in.png", lettered_globe(256)), tmp_path / "mine.toml"
    profile.write_text("version = 1\nlens.fov = 200")
    given = {"layout": "fisheye", "fit": False, "profile": "mine.toml"}
    check_equivalent(cli, path, given, "", lambda: profile.write_text("version = 1"))


@pytest.mark.parametrize("keys", ["vd", "]"])
def test_the_printed_command_keeps_the_fit_of_a_generated_lens(cli, tmp_path, keys):
    circle = cv2.circle(np.zeros((240, 320), np.uint8), (175, 115), 100, 1, cv2.FILLED)
    path = write(tmp_path / "in.png", lettered_globe()[:240, :320] * circle[..., None])
    options = check_equivalent(cli, path, {"layout": "fisheye"}, keys)
    assert keys == "]" or "profile" not in options


def test_the_printed_command_keeps_the_options_of_the_rendering(cli, tmp_path):
    path = write(tmp_path / "in.png", lettered_globe(256))
    given = {"interp": "nearest", "seam": "cut", "mirror": True, "match_exposure": False}
    options = check_equivalent(cli, path, {"layout": "dual-fisheye", "fit": False, **given}, "]")
    assert given.items() <= options.items()
    assert "profile" not in options


@pytest.mark.parametrize("keys", ["vd", "]"])
def test_the_printed_command_keeps_the_fit_of_real_lenses(cli, footage, keys):
    options = check_equivalent(cli, footage / "video" / "gear360_road_720p.mp4", {}, keys)
    assert keys == "]" or "profile" not in options
