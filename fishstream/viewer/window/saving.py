"""The files that the window's keys write: the profile, snapshots and recordings."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fishstream.errors import FishstreamError, reason
from fishstream.media.pixels import to_picture
from fishstream.media.stills.encoding import write_still
from fishstream.profiles.files import load_profile, save_profile
from fishstream.profiles.resolve import profile_of
from fishstream.render.warper import Warper
from fishstream.settings import Settings
from fishstream.system.outputs import unused_name
from fishstream.viewer.recording import Recording
from fishstream.viewer.session import Scene
from fishstream.viewer.viewport import Viewport

DEFAULT_PROFILE = Path("fishstream-profile.toml")


class Saver:
    """Files are written in order on one thread, so a slow disk never holds up the window."""

    def __init__(
        self, viewport: Viewport, profile_path: Path | None, roll_over: float | None
    ) -> None:
        self._viewport = viewport
        self._session = viewport.session
        self._profile_path = profile_path or unused_name(DEFAULT_PROFILE)
        self._saved: Settings | None = None
        self._writer = ThreadPoolExecutor(1)
        self.recording = Recording(self._session, viewport.scene, self, roll_over)

    @property
    def saved_profile(self) -> Path | None:
        """The file that holds the present settings, if one does."""
        return self._profile_path if self._saved == self._session.controls.settings else None

    def save_profile(self) -> None:
        settings = self._session.controls.settings
        self._later(lambda: self._write_profile(settings))

    def save_snapshot(self) -> None:
        scene = self._viewport.scene()
        self._later(lambda: self._write_snapshot(scene))

    def begin(self) -> Path:
        return _dated_name(".mp4")

    def end(self, path: Path, is_whole: bool) -> None:
        if is_whole:
            self._session.tell(f"saved the recording {path}", logging.INFO)

    def close(self) -> None:
        """Waits until every file is complete."""
        self.recording.close()
        self._writer.shutdown()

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
        write_still(path, to_picture(Warper().warp(scene.frame, scene.steady_settings)))
        self._session.tell(f"saved the snapshot {path}", logging.INFO)


def _description_in(path: Path) -> dict[str, str]:
    """That of the profile that is about to be replaced."""
    with suppress(FishstreamError, KeyError):
        if path.is_file():
            return {"description": load_profile(path).top["description"]}
    return {}


def _dated_name(suffix: str) -> Path:
    return unused_name(Path(time.strftime("fishstream-%Y%m%d-%H%M%S") + suffix))
