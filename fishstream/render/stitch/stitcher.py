"""Measures the corrections that the settings ask for, and smooths them over time.

Time is divided into ticks, and only the first frame of each tick is measured. A tick's result is a
weighted mean of the last few measurements, and frames interpolate between two results. Nothing
older than a fixed window has any effect, so a video can be rendered in independent segments.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, TypeVar

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Size
from fishstream.render.stitch.corrector import SourceCorrector
from fishstream.render.stitch.exposure import (
    NEAR_WHITE,
    ExposureMatcher,
    ExposureMeasurement,
    GainMaps,
)
from fishstream.render.stitch.mesh import (
    DisplacementField,
    Mesh,
    StitchCorrections,
    combine_corrections,
    interpolate_corrections,
)
from fishstream.render.stitch.parallax import ParallaxCompensator, ParallaxMeasurement, has_overlap
from fishstream.settings import Settings, Vignetting

Entry = TypeVar("Entry")

MIN_FRAME_SIDE = 16  # smaller frames are not corrected
TICKS_PER_SECOND = 5
AVERAGED_TICKS = 4
WINDOW_TICKS = AVERAGED_TICKS + 1  # a frame lies between the results of two ticks


class StitchConfig(NamedTuple):
    """All that stitching depends on. It leaves out the views, so steering costs it nothing."""

    camera: Camera
    size: Size
    pixels: PixelFormat
    match_exposure: bool
    vignetting: Vignetting
    parallax: bool
    joins_lenses: bool  # otherwise one lens is shown alone, and nothing of the other may enter it

    @classmethod
    def of(cls, frame: Frame, settings: Settings) -> "StitchConfig":
        return cls(
            Camera(settings.camera.layout, settings.camera.lenses),  # the mount only rotates views
            frame.size,
            frame.format,
            settings.match_exposure,
            settings.vignetting or Vignetting(),
            settings.parallax,
            joins_lenses=settings.seam in ("blend", "cut"),
        )


class _Measurement(NamedTuple):
    exposure: ExposureMeasurement | None
    parallax: ParallaxMeasurement | None


# The oldest measurement comes first, and the weights rise to 1.
_WeightedMeasurements = list[tuple[float, _Measurement]]


class Stitcher:
    """Gives the corrections for each frame of a run. It does nothing unless there is a seam."""

    def __init__(self, config: StitchConfig) -> None:
        self.config = config
        camera, size, pixels, match_exposure, vignetting, parallax, joins_lenses = config
        has_seam = camera.layout == "dual-fisheye" and min(size) >= MIN_FRAME_SIDE
        is_needed = has_seam and (match_exposure or parallax)
        meshes = self._meshes = [Mesh(camera, lens, size) for lens in range(2)] if is_needed else []
        self._exposure = self._parallax = None
        if meshes and match_exposure:
            self._exposure = ExposureMatcher(camera, vignetting, meshes, size, pixels)
        if meshes and parallax and has_overlap(camera):
            self._parallax = ParallaxCompensator(camera, meshes, size, pixels, joins_lenses)
        self._history = _History()
        self._last_frame: Frame | None = None
        self._corrector: SourceCorrector | None = None

    def forget(self) -> None:
        """Drop all measurements, so that the next frame counts as the first."""
        self._last_frame = None
        self._history.forget()

    def observe(self, frame: Frame) -> None:
        """Advance to a frame's time, and measure the frame if it is the first of its tick."""
        if self._meshes and frame is not self._last_frame:  # a paused frame is drawn repeatedly
            self._history.observe(frame, self._measure)
            self._last_frame = frame

    def corrections(self, frame: Frame) -> StitchCorrections | None:
        """Return a frame's corrections, or None if nothing needs correcting."""
        if not self._meshes:
            return None
        self.observe(frame)
        before, after, progress = self._history.latest(self._estimate)
        if before is after:
            return after
        before, after = before or self._combine(), after or self._combine()
        return interpolate_corrections(before, after, progress)

    def stitch(self, frame: Frame) -> Frame:
        """Return the corrected frame, which is valid until the next call."""
        corrections = self.corrections(frame)
        if corrections is None:
            return frame
        self._corrector = self._corrector or SourceCorrector(self._meshes, frame.size, frame.format)
        return self._corrector.apply(corrections, frame)

    def _measure(self, frame: Frame) -> _Measurement:
        return _Measurement(
            self._exposure.measure(frame) if self._exposure else None,
            self._parallax.measure(frame) if self._parallax else None,
        )

    def _estimate(self, recent: _WeightedMeasurements) -> StitchCorrections | None:
        exposures = [(weight, each.exposure) for weight, each in recent if each.exposure]
        parallaxes = [(weight, each.parallax) for weight, each in recent if each.parallax]
        gains = self._exposure.gain_maps(exposures) if self._exposure else None
        displacements = self._parallax.displacements(parallaxes) if self._parallax else None
        return self._combine(gains, displacements) if gains or displacements else None

    def _combine(
        self, gains: GainMaps | None = None, displacements: list[DisplacementField] | None = None
    ) -> StitchCorrections:
        """Join both kinds of correction. One that is missing changes nothing."""
        maps, fixed_point = gains or ((None, None), NEAR_WHITE)
        lenses = zip(self._meshes, maps, displacements or (None, None), strict=True)
        pixels = self.config.pixels
        return StitchCorrections(
            [combine_corrections(*each, pixels) for each in lenses], fixed_point
        )


class _History:
    """The measurements and the results of the last few ticks."""

    def __init__(self) -> None:
        self._measurements: dict[int, _Measurement] = {}
        self._results: dict[int, StitchCorrections | None] = {}
        self._ticks: Fraction | None = None  # the time of the last frame

    def forget(self) -> None:
        self._measurements, self._results = {}, {}

    def observe(self, frame: Frame, measure: Callable[[Frame], _Measurement]) -> None:
        ticks = frame.time * TICKS_PER_SECOND
        if self._ticks is not None and ticks <= self._ticks:  # a loop, a seek, or a run of stills
            self.forget()
        self._ticks = ticks
        tick = math.floor(ticks)
        if tick not in self._measurements:
            self._measurements = _since(self._measurements, tick - AVERAGED_TICKS)
            self._results = _since(self._results, tick - 1)
            self._measurements[tick] = measure(frame)

    def latest(
        self, estimate: Callable[[_WeightedMeasurements], StitchCorrections | None]
    ) -> tuple[StitchCorrections | None, StitchCorrections | None, float]:
        """Return the last two ticks' results, and the last frame's position from 0 to 1."""
        tick, progress = divmod(self._ticks or Fraction(0), 1)
        previous = tick - 1 if tick - 1 in self._measurements else tick
        for each in previous, tick:
            if each not in self._results:
                self._results[each] = estimate(self._weighted(each))
        return self._results[previous], self._results[tick], float(progress)

    def _weighted(self, tick: int) -> _WeightedMeasurements:
        return [
            (1 - (tick - then) / AVERAGED_TICKS, measurement)
            for then, measurement in self._measurements.items()
            if 0 <= tick - then < AVERAGED_TICKS
        ]


def _since(entries: dict[int, Entry], first_tick: int) -> dict[int, Entry]:
    return {tick: entry for tick, entry in entries.items() if tick >= first_tick}
