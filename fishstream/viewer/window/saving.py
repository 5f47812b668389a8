"""The files that the window's keys write: the profile, snapshots and recordings."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fishstream.errors import FishstreamError, reason
from fishstream.media.pixels import to_picture
from fishstream.media.read.stills import write_still
from fishstream.profiles.files import load_profile, save_profile
from fishstream.profiles.settle import profile_of
from fishstream.render.warper import Warper
from fishstream.settings import Settings
from fishstream.system.outputs import unused_name
from fishstream.viewer.recorder import Recorder
from fishstream.viewer.session import Scene, Session

DEFAULT_PROFILE = Path("fishstream-profile.toml")


class Saver:
    """All writing is done in order on one thread, so a slow disk never holds up the window."""

    def __init__(
        self, session: Session, profile_path: Path | None, roll_over: float | None
    ) -> None:
        self._session = session
        self._profile_path = profile_path or unused_name(DEFAULT_PROFILE)
        self._roll_over = roll_over
        self._saved: Settings | None = None
        self._recorder: Recorder | None = None
        self._recorded: Scene | None = None  # the last scene that the recorder was given
        self._recording_lock = threading.Lock()
        self._writer = ThreadPoolExecutor(1)
        session.listeners.append(self._record_scene)

    @property
    def saved_profile(self) -> Path | None:
        """The file that holds the present settings, if one does."""
        return self._profile_path if self._saved == self._session.controls.settings else None

    @property
    def is_recording(self) -> bool:
        return self._recorder is not None

    def save_profile(self) -> None:
        settings = self._session.controls.settings
        self._later(lambda: self._write_profile(settings))

    def save_snapshot(self) -> None:
        scene = self._session.scene()
        self._later(lambda: self._write_snapshot(scene))

    def toggle_recording(self) -> None:
        self._later(lambda: self._finish(self._detach()) if self._recorder else self._start())

    def close(self) -> None:
        """Waits until every file is complete."""
        self._session.listeners.remove(self._record_scene)
        self._writer.shutdown()
        self._finish(self._detach())

    def _later(self, work: Callable[[], None]) -> None:
        def attempt() -> None:
            try:
                work()
            except Exception as error:  # the preview carries on, whatever the disk does
                self._session.tell(reason(error), logging.WARNING)

        with suppress(RuntimeError):  # closed meanwhile
            self._writer.submit(attempt)

    def _write_profile(self, settings: Settings) -> None:
        profile = profile_of(settings)
        top = {**_description_in(self._profile_path), **profile.top}
        save_profile(replace(profile, top=top), self._profile_path)
        self._saved = settings
        self._session.tell(f"saved the profile {self._profile_path}", logging.INFO)

    def _write_snapshot(self, scene: Scene) -> None:
        path = _dated_name(".png")
        write_still(path, to_picture(Warper().warp(scene.frame, scene.settings)))
        self._session.tell(f"saved the snapshot {path}", logging.INFO)

    def _start(self) -> None:
        scene = self._session.scene()
        info = replace(self._session.source.info, size=scene.frame.size)
        recorder = Recorder(_dated_name(".mp4"), info, scene.settings, self._roll_over)
        recorder.add(scene.frame, scene.settings)
        with self._recording_lock:
            self._recorder, self._recorded = recorder, scene

    def _record_scene(self) -> None:
        with self._recording_lock:
            recorder, before = self._recorder, self._recorded
            if recorder is None or before is None:
                return
            scene = self._recorded = self._session.scene()
            # A file is tagged as 360 video or not from start to end, so a change needs a new file.
            if recorder.error or _sphere_of(scene.settings) != _sphere_of(before.settings):
                self._recorder = None
                self._later(lambda: self._carry_on_after(recorder))
            elif scene.frame is not before.frame or self._is_steered_at_rest(scene, before):
                recorder.add(scene.frame, scene.settings)

    def _is_steered_at_rest(self, scene: Scene, before: Scene) -> bool:
        """A camera's frame cannot be recorded twice, since it keeps its capture time."""
        is_file = self._session.source.info.kind != "live"
        return is_file and not self._session.is_playing and scene.settings != before.settings

    def _carry_on_after(self, recorder: Recorder) -> None:
        self._finish(recorder)
        if not recorder.error:
            self._start()

    def _detach(self) -> Recorder | None:
        with self._recording_lock:
            recorder, self._recorder = self._recorder, None
        return recorder

    def _finish(self, recorder: Recorder | None) -> None:
        if recorder is None:
            return
        recorder.stop()
        if recorder.error:
            self._session.tell(str(recorder.error), logging.WARNING)
        else:
            self._session.tell(f"saved the recording {recorder.path}", logging.INFO)


def _sphere_of(settings: Settings) -> str | None:
    return settings.view.projection if settings.is_spherical else None


def _description_in(path: Path) -> dict[str, str]:
    """That of the profile that is about to be replaced."""
    with suppress(FishstreamError, KeyError):
        if path.is_file():
            return {"description": load_profile(path).top["description"]}
    return {}


def _dated_name(suffix: str) -> Path:
    return unused_name(Path(time.strftime("fishstream-%Y%m%d-%H%M%S") + suffix))
