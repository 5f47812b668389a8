"""Looking around, steadying, converting a span and quitting, below the window and the page."""

import threading
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
import pytest
from support import frame_times, lettered_globe, make_clip, psnr, wait_for
from support.serving import HandCamera, serving

from fishstream.config import ConvertConfig, InputOptions
from fishstream.frames import Frame
from fishstream.jobs import plan
from fishstream.media.opening import open_source
from fishstream.media.read.source import SingleFrameSource
from fishstream.profiles.resolve import resolve_settings
from fishstream.profiles.schema import Profile
from fishstream.viewer.labels import TEXT_SIZE
from fishstream.viewer.rendering import PreviewRenderer
from fishstream.viewer.session import Session
from fishstream.viewer.viewport import Viewport, starts_in_look_around
from fishstream.viewer.window import saving
from fishstream.viewer.window.overlay import help_panel


def playing(source, **top):
    return closing(Session(source, resolve_settings(Profile(top), source.info.size)))


@pytest.mark.parametrize(
    ("options", "view", "expected"),
    [
        ({"layout": "dual-fisheye"}, None, True),
        ({"layout": "equirect"}, None, True),
        ({"layout": "cubemap", "size": "64x36"}, None, True),
        ({"layout": "dual-fisheye"}, "equirect", True),
        ({"layout": "dual-fisheye"}, "perspective", False),
        ({"layout": "dual-fisheye", "to": "equirect"}, None, False),
        ({"layout": "equirect", "yaw": 9}, None, False),
        ({"layout": "fisheye"}, None, False),
    ],
)
def test_a_360_source_opens_looking_around_unless_a_view_is_asked(
    tmp_path, options, view, expected
):
    profile = tmp_path / "mine.toml"
    profile.write_text("version = 1\n" + (f"view.projection = '{view}'" if view else ""))
    config = ConvertConfig.from_options({**options, "fit": False, "profile": profile})
    settings = plan.make_plan(SingleFrameSource(Frame.of(lettered_globe(256))), config).settings
    assert starts_in_look_around(settings, config) == expected


def test_a_look_becomes_the_output_only_with_a_keyframe(tmp_path):
    source = open_source(make_clip(tmp_path / "in.mp4", seconds=0.2, sound=False))
    with playing(source, layout="dual-fisheye") as session:
        viewport, controls = Viewport(session, (640, 360), is_looking_around=True), session.controls
        for key in "right", "+", "x":
            viewport.press(key)
        assert controls.settings == controls.initial
        viewport.press("e")
        assert not viewport.is_looking_around
        assert controls.view.projection == "perspective"
        assert controls.settings.keyframes[0][1:] == (5, 0, 2, 85)


def test_a_look_keeps_its_scale_when_a_phone_is_turned_and_uses_one_eye():
    source = SingleFrameSource(Frame.of(lettered_globe(256)))
    with playing(source, layout="equirect", stereo="top-bottom", eye="both") as session:
        viewport = Viewport(session, (200, 100), is_looking_around=True)
        wide = PreviewRenderer().render_views(viewport.render_state(), viewport.size)
        viewport.resize((100, 200))
        tall = PreviewRenderer().render_views(viewport.render_state(), viewport.size)
    assert psnr(wide[:, 50:150], tall[50:150]) > 40


@pytest.mark.parametrize("room", [(1280, 720), (900, 600), (640, 360), (1280, 320), (400, 800)])
def test_the_help_fits_the_window(room):
    height, width = help_panel(room).shape[:2]
    assert 10 * TEXT_SIZE < height <= room[1]
    assert width <= room[0]


def test_keys_steady_a_live_camera_for_all_viewers():
    noise = np.random.default_rng(1).integers(0, 255, (64, 128, 3), np.uint8)
    world = cv2.resize(noise, (512, 256), interpolation=cv2.INTER_CUBIC)
    camera = HandCamera(world)
    profile = Profile({"layout": "equirect", "size": (160, 90), "lock_direction": True})
    with serving(camera, profile=profile) as site:

        def picture_after_turning(pixels):
            turned = camera.picture = np.roll(world, pixels, axis=1)
            wait_for(lambda: site.session.render_state().rotation)
            wait_for(lambda: site.session.render_state().frame.planes[0] is turned)
            return site.picture()

        first = picture_after_turning(0)
        assert psnr(picture_after_turning(3), first) > 28
        assert not site.control(key=";")["stabilize"]
        assert psnr(site.picture(), first) < 20
        state = site.control(key=";")
        assert (state["stabilize"], state["level"]) == (True, False)
        assert site.session.controls.settings.stabilization.lock_direction
        assert site.control(key="/")["level"]


def test_closing_waits_for_a_fit_and_drops_its_result(monkeypatch):
    begun, may_end = threading.Event(), threading.Event()
    fitters = []

    def refit(frames, settings):
        fitters.append(threading.current_thread())
        begun.set()
        may_end.wait()
        return resolve_settings(Profile({"layout": "dual-fisheye"}), frames[0].size)

    monkeypatch.setattr(plan, "refit", refit)
    with playing(SingleFrameSource(Frame.of(lettered_globe(256)))) as session:
        session.press("f")
        assert begun.wait(30)
        monkeypatch.setattr("fishstream.viewer.background.log.info", lambda _: may_end.set())
    assert not fitters[0].is_alive()
    assert session.controls.settings == session.controls.initial


def test_a_conversion_shows_progress_and_keeps_its_frames_when_stopped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = make_clip(tmp_path / "in.mp4", seconds=2)
    convert_source, shown = saving.convert_source, []

    def stopped_half_way(source, output, config, progress, measuring):
        def report(done, expected):
            progress(done, expected)
            shown.append(exporter.progress)
            if done == 30:
                exporter.toggle()

        convert_source(source, output, config, report, measuring)

    monkeypatch.setattr(saving, "convert_source", stopped_half_way)
    with playing(open_source(path)) as session:
        exporter = saving.ClipExporter(session, saving.SourceReference(path, InputOptions()))
        exporter.toggle()
        wait_for(lambda: not exporter.progress)
    assert shown[-1] == "converting to in-clip.mp4: 50%; press C to stop"
    (kept,) = Path().glob("in-clip*")
    assert 0 < len(frame_times(kept)) <= 31
