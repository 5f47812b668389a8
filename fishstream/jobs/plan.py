"""Decides the settings for a source, from what is stated, what is estimated, and defaults.

`_Layers` lists these in order, and is the only place that combines them.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.estimate.layout_detection import Hypothesis
from fishstream.estimate.lens_curve import CurveEstimate, curved
from fishstream.estimate.orientation import roll_upright
from fishstream.estimate.pair_fit import PairFit, fit_pair
from fishstream.estimate.probe import CIRCLE_LAYOUTS, FrameProbe, auto_expose, layout_by_shape
from fishstream.estimate.result import EstimationResult, ValueOrigins, trace_origins
from fishstream.estimate.vignetting import estimate_vignetting
from fishstream.frames import Frame
from fishstream.geometry.camera import LAYOUTS, TOP_BOTTOM, Camera
from fishstream.geometry.lens import Lens
from fishstream.media.pixels import to_bgr8
from fishstream.media.read.source import Source
from fishstream.options.table import AUTO, MONO
from fishstream.profiles.importers.calibration import adapt_to_frame
from fishstream.profiles.resolve import lens_table, resolve_settings
from fishstream.profiles.schema import Profile, Table
from fishstream.settings import Settings

log = logging.getLogger(__name__)

SAMPLE_FRAMES = 4  # of a video, from which estimates are made
CIRCLE_KEYS = {"center", "radius"}
LAYOUTS_WITH_MOUNT_ESTIMATE = ("fisheye", "stereo-fisheye")
# The keys that a file states along with its layout, and that mean nothing for another layout.
LAYOUT_KEYS = ("layout", "stacked", "swap_lenses", "refine", "margins", "padding")

# Returns the curve of two aligned equidistant lenses, or None if it finds none.
CurveSource = Callable[[Camera, FrameProbe], CurveEstimate | None]


@dataclass(frozen=True)
class Plan:
    """The settings for a source, with what was estimated and where each value came from."""

    settings: Settings
    estimation: EstimationResult
    origins: ValueOrigins
    start: Camera  # before the lenses were fitted
    drops_an_eye: bool = False  # one eye of a stereo panorama is read, and nobody chose which


@dataclass(frozen=True)
class _Layers:
    """The sources of settings, strongest first."""

    flags: Profile
    profile: Profile
    file: Profile
    estimates: Profile
    command_defaults: Profile
    fallbacks: Profile

    @property
    def stated(self) -> Profile:
        """What the user and the file say."""
        return self.flags.over(self.profile.over(self.file))

    def combine(self, fitted_lenses: Sequence[Lens] = ()) -> Profile:
        """Return one profile, in which each key comes from the strongest layer that has it.

        Fitted lenses replace those of all layers, since their fit started from those values.
        """
        profile = self.stated.over(self.estimates).over(self.command_defaults).over(self.fallbacks)
        if not fitted_lenses:
            return profile
        top = {**profile.top, "swap_lenses": False}  # they were fitted in their final order
        return replace(profile, top=top, lenses=tuple(map(lens_table, fitted_lenses)))

    def without(self, key: str) -> "_Layers":
        """Return the layers with this top-level key removed from all of them."""
        return _Layers(**{name: _without(layer, [key]) for name, layer in vars(self).items()})

    def by_origin(self) -> dict[str, Profile]:
        """Return the layers under the names that `info` reports. All others are defaults."""
        return {
            "flag": self.flags,
            "profile": self.profile,
            "file": self.file,
            "estimate": self.estimates,
        }


def make_plan(source: Source, config: ConvertConfig, defaults: Table | None = None) -> Plan:
    """Return the plan for a source, and log in one line what was estimated.

    `defaults` holds top-level profile keys for which a command has defaults of its own.
    """
    plan = Planner(source, config, defaults).plan()
    log_estimates(plan, source)
    return plan


def log_estimates(plan: Plan, source: Source) -> None:
    """Tell the user what was estimated. It is a warning if the result is in doubt."""
    if message := plan.estimation.message(plan.settings.camera):
        level = logging.WARNING if plan.estimation.is_warning else logging.INFO
        log.log(level, "%s: %s", source.info.name, message)
    if plan.drops_an_eye:
        message = "%s is a stereo panorama (%s); only its left eye is read. --eye both keeps both"
        log.warning(message, source.info.name, plan.settings.camera.stereo)


class Planner:
    """Makes the plan for one source. It reads frames only if something must be estimated."""

    def __init__(
        self,
        source: Source,
        config: ConvertConfig,
        defaults: Table | None = None,
        find_curve: CurveSource = lambda *_: None,
    ) -> None:
        """For two lenses, `find_curve` is tried before straight edges are used for the curve."""
        self._find_curve = find_curve
        self._defaults = Profile(defaults or {})
        self._source = source
        self._info = source.info
        self._config = config
        self._profile = adapt_to_frame(config.profile, self._info.size, config.flags.top)
        self._file = _applicable_metadata(self._info.declared, config.flags.over(self._profile))
        self._profile_and_file = self._profile.over(self._file)
        self._stated_top = config.flags.over(self._profile_and_file).top
        self._may_estimate = config.fit and self._stated_top.get("refine", True)

    @cached_property
    def probe(self) -> FrameProbe:
        """The sampled frames, which are read on first use."""
        return probe_frames(self._source.samples(SAMPLE_FRAMES), self._info.pixel_aspect)

    def plan(self) -> Plan:
        """Collect the layers, fit the camera that they describe, and combine the two."""
        layers, estimation = self._collect_layers()
        is_mount_auto = layers.combine().top.get("mount") == AUTO
        if is_mount_auto:
            layers = layers.without("mount")

        start = self._resolve(layers.combine()).camera  # refuses bad values before the slow fits
        estimation = self._inspect(start, layers, estimation, is_mount_auto)
        lenses, estimation = self._fit_lenses(start, layers, estimation)

        if is_mount_auto and estimation.likely_mount:
            mount = Profile({"mount": estimation.likely_mount})
            layers = replace(layers, estimates=mount.over(layers.estimates))
        if estimation.pair:
            parallax = Profile({"parallax": estimation.pair.is_matched and self._is_recorded})
            layers = replace(layers, fallbacks=parallax.over(layers.fallbacks))

        settings = self._complete(self._resolve(layers.combine(lenses)))
        origins = trace_origins(layers.by_origin(), start, settings.camera)
        drops_an_eye = bool(start.stereo) and "eye" not in self._stated_top
        return Plan(settings, estimation, origins, start, drops_an_eye)

    def _collect_layers(self) -> tuple[_Layers, EstimationResult]:
        """Return the layers, with the layout and the circles estimated if none states them."""
        layout_keys, estimation = self._choose_layout()
        layout, stacked = layout_keys["layout"], layout_keys["stacked"]
        flags = self._config.flags_for(layout, self._info.size, stacked)
        if self._packing and layout == "stereo-fisheye":  # `--from fisheye` then means this too
            flags = Profile(layout_keys).over(flags)
        stated = flags.over(self._profile_and_file)
        circles, fallback_circles, clear_rims = self._find_circles(stated, layout, stacked)
        # With --no-fit, only a flag can switch exposure matching on.
        ignored = [] if self._config.fit else ["match_exposure"]
        match_exposure = layout == "dual-fisheye" and self._config.fit
        layers = _Layers(
            flags=flags,
            profile=_without(self._profile, ignored),
            file=_without(self._file, ignored),
            estimates=Profile(layout_keys if estimation.is_layout_estimated else {}, circles),
            command_defaults=_without(self._defaults, ignored),
            fallbacks=Profile({**layout_keys, "match_exposure": match_exposure}, fallback_circles),
        )
        return layers, replace(estimation, clear_rims=clear_rims)

    def _resolve(self, profile: Profile) -> Settings:
        return resolve_settings(profile, self._info.size, self._info.pixel_aspect)

    def _complete(self, settings: Settings) -> Settings:
        """Add the kind of source, and the vignetting if exposure matching needs it."""
        if self._is_recorded:
            settings = replace(settings, source_kind=self._info.kind)
        camera = settings.camera
        if camera.layout == "dual-fisheye" and settings.match_exposure and not settings.vignetting:
            return replace(settings, vignetting=estimate_vignetting(self.probe.pictures, camera))
        return settings

    @property
    def _is_recorded(self) -> bool:
        """Whether slow corrections are affordable, unlike in a live source or a caller's loop."""
        return self._info.has_timeline or bool(self._info.files)

    @property
    def _packing(self) -> str | None:
        """How two eyes share the frame, if that is stated."""
        stereo = self._stated_top.get("stereo")
        return None if stereo == MONO else stereo

    def _choose_layout(self) -> tuple[Table, EstimationResult]:
        """Return the profile keys of the layout, which is stated, implied, estimated or assumed."""
        top, stated_lenses = self._stated_top, self._profile_and_file.lenses
        width, height = self._info.size
        layout = top.get("layout")
        stacked = top.get("stacked", self._may_estimate and height > width)
        if self._packing:
            stacked = self._packing == TOP_BOTTOM
            if layout in ("perspective", "gopro-max"):
                raise UsageError(f"--stereo is for fisheyes, panoramas and cubes, not for {layout}")
            if layout in CIRCLE_LAYOUTS or (layout is None and stated_lenses):
                layout = "stereo-fisheye"
        elif layout is None and (top.get("stacked") or len(stated_lenses) == 2):
            layout = "dual-fisheye"
        if layout is None and self._may_estimate:
            found = self.probe.layout(self._is_possible)
            keys = {"layout": found.layout, "stacked": found.stacked}
            if found.stereo and not LAYOUTS[found.layout]:
                keys["stereo"] = found.stereo
            return keys, EstimationResult(is_layout_estimated=True, alternatives=found.alternatives)
        layout = layout or layout_by_shape(self._info.size, self._info.pixel_aspect, self._packing)
        return {"layout": layout, "stacked": stacked}, EstimationResult()

    def _is_possible(self, hypothesis: Hypothesis) -> bool:
        """Return whether a hypothesis agrees with what is stated about the eyes and the lenses."""
        has_lenses = self._profile_and_file.lenses or self._config.lens_flags
        may_be_stacked = self._stated_top.get("stacked", True) or bool(self._packing)
        return (
            (hypothesis.layout in CIRCLE_LAYOUTS or not has_lenses)
            and ("stereo" not in self._stated_top or hypothesis.stereo == self._packing)
            and (may_be_stacked or not hypothesis.stacked)
        )

    def _find_circles(
        self, stated: Profile, layout: str, stacked: bool
    ) -> tuple[tuple[Table, ...], tuple[Table, ...], tuple[bool, ...]]:
        """Return the circles that were found, a fallback for the others, and which are clear."""
        is_missing = any(CIRCLE_KEYS - lens.keys() for lens in stated.lenses)
        if not (self._may_estimate and is_missing and layout in CIRCLE_LAYOUTS):
            return (), (), ()
        circles = self.probe.circles(layout, stacked and layout != "fisheye")
        found = tuple(self.probe.circle_table(circle) if circle else {} for circle in circles)
        clear_rims = tuple(bool(circle and circle.is_clear) for circle in circles)
        return found, (self.probe.fallback_table(layout, circles),), clear_rims

    def _inspect(
        self, camera: Camera, layers: _Layers, estimation: EstimationResult, is_mount_auto: bool
    ) -> EstimationResult:
        """Record what is assumed, check a tagged layout, and estimate the mount."""
        stated_lens = layers.stated.lens(0)
        wants_mount = is_mount_auto or estimation.clear_rims
        return replace(
            estimation,
            alternatives=estimation.alternatives or self._alternatives_to_tag(camera),
            is_fov_assumed="fov" not in stated_lens,
            is_model_assumed=camera.layout in CIRCLE_LAYOUTS and "model" not in stated_lens,
            likely_mount=self._likely_mount(camera) if wants_mount else None,
            is_mount_stated="mount" in layers.combine().top,
        )

    def _alternatives_to_tag(self, camera: Camera) -> tuple[str, ...]:
        """Return the flags of other layouts, if the picture contradicts the file's tag."""
        asked = self._config.flags.over(self._profile).top.keys() & {"layout", "stereo"}
        is_tagged = "layout" in self._file.top and not asked
        if not (self._may_estimate and is_tagged) or camera.lenses or camera.layout == "gopro-max":
            return ()
        # Only the first frame is used. It is decoded anyway, so the check hardly delays the start.
        probe = probe_frames(self._source.samples(1), self._info.pixel_aspect)
        return probe.alternatives_to_tag(camera)

    def _likely_mount(self, camera: Camera) -> str | None:
        if camera.layout not in LAYOUTS_WITH_MOUNT_ESTIMATE or not self._config.fit:
            return None
        return self.probe.likely_mount(camera.lenses[0])

    def _fit_lenses(
        self, start: Camera, layers: _Layers, estimation: EstimationResult
    ) -> tuple[Sequence[Lens], EstimationResult]:
        """Return the fitted lenses, or none if those of `start` are kept."""
        if self._may_estimate and start.layout == "dual-fisheye":
            pair = self._fit_pair(start, layers)
            roll = round(pair.camera.lenses[0].roll - start.lenses[0].roll)
            return pair.camera.lenses, replace(estimation, pair=pair, roll=roll, curve=pair.curve)
        is_described = layers.stated.lens(0).keys() & {"fov", "coefficients", *CIRCLE_KEYS}
        if self._may_estimate and start.layout == "fisheye" and not is_described:
            return self._fit_single_lens(start.lenses[0], estimation)
        return (), estimation

    def _fit_single_lens(
        self, lens: Lens, estimation: EstimationResult
    ) -> tuple[Sequence[Lens], EstimationResult]:
        """Fit a curve, or else a FOV, to straight edges, if that clearly beats the default."""
        estimate = self.probe.fov_from_edges(lens)
        if estimate is None:
            return (), estimation
        if estimation.is_model_assumed:
            start = lens.with_fov(estimate.fov)
            if curve := self.probe.single_curve_from_edges(start, estimate.uncertainty):
                return [curved(start, curve.terms)], replace(estimation, curve=curve)
        if estimate.overrules(lens.fov):
            return [replace(lens, fov=estimate.fov)], replace(estimation, fov=estimate)
        return (), estimation

    def _fit_pair(self, start: Camera, layers: _Layers) -> PairFit:
        """Fit two lenses to each other, and roll them upright unless their roll is known."""
        stated = layers.stated
        # A lens model is kept whichever layer states it. Numbers are fixed only by flags.
        fixed = [
            layers.flags.lens(index).keys() | (stated.lens(index).keys() & {"model"})
            for index in range(2)
        ]
        if self._stated_top.get("swap_lenses"):
            fixed.reverse()
        pair = fit_pair(self.probe.overlap, start, tuple(fixed), self._pair_curve)
        is_roll_known = start.mount != "wall" or any("roll" in lens for lens in stated.lenses)
        if is_roll_known or not pair.is_matched:
            return pair
        return pair._replace(camera=roll_upright(self.probe.pictures, pair.camera))

    def _pair_curve(self, camera: Camera) -> CurveEstimate | None:
        return self._find_curve(camera, self.probe) or self.probe.curve_from_edges(camera)


def refit(frames: Sequence[Frame], settings: Settings) -> Settings:
    """Return the settings with the lenses fitted again to these frames. The views are kept."""
    camera = settings.camera
    if camera.layout not in CIRCLE_LAYOUTS:
        return settings
    probe = probe_frames(frames)
    on_rims = probe.move_onto_rims(camera)
    if camera.layout != "dual-fisheye":
        return replace(settings, camera=on_rims)
    # Starting from the rims too recovers lenses that the user has tuned far off.
    starts = dict.fromkeys([camera, on_rims])
    fits = [
        fit_pair(probe.overlap, start, (set(), set()), probe.curve_from_edges) for start in starts
    ]
    best = max(fits, key=lambda fit: fit.after)
    if not best.is_matched:
        return settings
    vignetting = settings.vignetting and estimate_vignetting(probe.pictures, best.camera)
    return replace(settings, camera=best.camera, vignetting=vignetting)


def probe_frames(frames: Sequence[Frame], pixel_aspect: float = 1.0) -> FrameProbe:
    """Return a probe of those frames that have the size of the first, as 8-bit BGR."""
    same_size = [frame for frame in frames if frame.size == frames[0].size]
    return FrameProbe([to_bgr8(auto_expose(frame)) for frame in same_size], pixel_aspect)


def _applicable_metadata(declared: Profile, asked: Profile) -> Profile:
    """Return what the file states, without its lenses if the user names another layout."""
    own = declared.top.get("layout")
    layout = asked.top.get("layout", own)
    is_stereo = asked.top["stereo"] != MONO if "stereo" in asked.top else None
    is_other_pair = (own, is_stereo) in (("dual-fisheye", True), ("stereo-fisheye", False))
    if own is None or (layout == own and not is_other_pair):
        return declared
    dropped = (*LAYOUT_KEYS, "stereo") if LAYOUTS[layout] else LAYOUT_KEYS
    return Profile(_without(declared, dropped).top)


def _without(profile: Profile, keys: Sequence[str]) -> Profile:
    top = {key: value for key, value in profile.top.items() if key not in keys}
    return replace(profile, top=top)
