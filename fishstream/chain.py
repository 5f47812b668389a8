"""The chain that renders a frame, for a file, the window, the web page and the library alike.

    source -> time map -> filters -> camera -> stabilization -> view -> sink

`Chain` is the middle of that line. Its caller brings the source and the sink, and chooses the
frames. A conversion chooses them with `jobs/time_map.py`, and a viewer takes the newest.

To add a filter, which changes the source's pixels before they are warped, write a function from
a frame to a new frame and append it in `filters_for`. It must take every `PixelFormat`, and must
not write into its input. Filters run before the seam is corrected, while vignetting is estimated
from unfiltered frames. So a filter that reshapes the tones makes that correction less exact.

To add a view controller, which steers the view over time, list it in `VIEW_CONTROLLERS`.
"""

from collections.abc import Callable
from functools import partial

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.motion.correction import MotionCorrection, rotate_views
from fishstream.motion.live import LiveStabilizer
from fishstream.render.warper import Allocator, Warper
from fishstream.settings import Settings

Filter = Callable[[Frame], Frame]
# A view controller takes the settings and a time in seconds, and returns the settings of that
# moment. It removes its own options from them, so that applying it again changes nothing.
ViewController = Callable[[Settings, float], Settings]
# A file's motion is measured ahead of time. A live source is stabilized from past frames.
Stabilizer = MotionCorrection | LiveStabilizer

VIEW_CONTROLLERS: tuple[ViewController, ...] = (Settings.at,)  # `at` follows the keyframes


def filters_for(settings: Settings, stabilizer: Stabilizer | None) -> list[Filter]:
    """Return the filters that these settings need, in the order in which they are applied."""
    filters: list[Filter] = []
    if isinstance(stabilizer, MotionCorrection):  # it removes a rolling shutter, if it found one
        filters.append(partial(stabilizer.remove_rolling_shutter, camera=settings.camera))
    return filters


def settings_at(settings: Settings, time: float, rotation: Array | None = None) -> Settings:
    """Return the fixed settings of one moment.

    Args:
        settings: May hold keyframes, or the options of another view controller.
        time: The moment, in seconds from the start of the source.
        rotation: The stabilizing rotation of that moment, which is added to every view.
    """
    for controller in VIEW_CONTROLLERS:
        settings = controller(settings, time)
    return settings if rotation is None else rotate_views(settings, rotation)


class Chain:
    """Renders a run of frames, and keeps its maps for as long as the settings stay the same.

    Args:
        stabilizer: Gives the stabilizing rotation of each frame. Leave it out if the settings
            that are passed to `render` have been through `settings_at` with their rotation.
        allocate: Makes the frames that are drawn into, so that a sink can take them uncopied.
    """

    def __init__(
        self, stabilizer: Stabilizer | None = None, allocate: Allocator = Frame.empty
    ) -> None:
        self._stabilizer = stabilizer
        self._allocate = allocate
        self._warper = Warper(lambda size, pixels: self._allocate(size, pixels))

    def restart(self, stabilizer: Stabilizer | None, allocate: Allocator = Frame.empty) -> None:
        """Begin a new run of frames. The maps are kept, but what is smoothed over time is not."""
        self._stabilizer = stabilizer
        self._allocate = allocate
        self._warper.forget()

    def prepare(self, settings: Settings, size: Size, pixels: PixelFormat) -> None:
        """Build the maps for fixed settings, before the first frame of that size arrives."""
        self._warper.prepare(settings, size, pixels)

    def observe(self, frame: Frame, settings: Settings) -> None:
        """Measure the seam in a frame that precedes the first rendered one."""
        self._warper.observe(self._filter(frame, settings), self._steer(frame, settings))

    def render(self, frame: Frame, settings: Settings) -> Frame:
        """Filter a frame, aim the view for the frame's time, and warp the frame to that view."""
        return self._warper.warp(self._filter(frame, settings), self._steer(frame, settings))

    def _filter(self, frame: Frame, settings: Settings) -> Frame:
        for apply in filters_for(settings, self._stabilizer):
            frame = apply(frame)
        return frame

    def _steer(self, frame: Frame, settings: Settings) -> Settings:
        time = float(frame.time)
        if isinstance(self._stabilizer, LiveStabilizer):
            return self._stabilizer.stabilize(frame, settings_at(settings, time))
        rotation = self._stabilizer.at(time) if self._stabilizer else None
        return settings_at(settings, time, rotation)
