"""Deciding the settings for a source.

Flags beat the profile, which beats what the file says, which beats what is estimated.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.estimate.layout_detection import Reading
from fishstream.estimate.lens_curve import CurveEstimate, curved
from fishstream.estimate.orientation import turned_upright
from fishstream.estimate.pair_fit import PairFit, fit_pair
from fishstream.estimate.probe import CIRCLE_LAYOUTS, FrameProbe, layout_by_shape
from fishstream.estimate.result import EstimationResult, Origins, trace_origins
from fishstream.estimate.vignetting import estimate_vignetting
from fishstream.frames import LINEAR, Frame
from fishstream.geometry.camera import LAYOUTS, TOP_BOTTOM, Camera
from fishstream.media.pixels import to_bgr8
from fishstream.media.read.source import Source
from fishstream.options.table import AUTO, MONO
from fishstream.profiles.importers.calibration import adapt_to_frame
from fishstream.profiles.resolve import lens_table, resolve_settings
from fishstream.profiles.schema import Profile, Table
from fishstream.render.stitch.tone import white_level
from fishstream.settings import Settings

log = logging.getLogger(__name__)

SAMPLES = 4  # frames of a video that are looked at
# In a floating-point frame, white is at most HEADROOM times this percentile of the lit samples.
BRIGHT_PERCENTILE, HEADROOM = 90, 2.0
METERING_STEP = 4  # pixels
CIRCLE_KEYS = {"center", "radius"}
AIMED_LAYOUTS = ("fisheye", "stereo-fisheye")  # whose mount is estimated
# What a file says along with its layout, and which means nothing for another.
LAYOUT_KEYS = ("layout", "stacked", "swap_lenses", "refine", "margins", "padding")


@dataclass(frozen=True)
class Plan:
    settings: Settings
    findings: EstimationResult
    origins: Origins
    start: Camera  # before two lenses were fitted to each other
    drops_an_eye: bool = False  # without being told to


def make_plan(source: Source, request: ConvertConfig, defaults: Table | None = None) -> Plan:
    """Plan, and tell the user in one line what was estimated. `defaults` are a command's own."""
    plan = Planner(source, request, defaults).plan()
    announce(plan, source)
    return plan


def announce(plan: Plan, source: Source) -> None:
    if line := plan.findings.line(plan.settings.camera):
        level = logging.WARNING if plan.findings.is_warning else logging.INFO
        log.log(level, "%s: %s", source.info.name, line)
    if plan.drops_an_eye:
        message = "%s is a stereo panorama (%s); only its left eye is read. --eye both keeps both"
        log.warning(message, source.info.name, plan.settings.camera.stereo)


def refit(frames: Sequence[Frame], settings: Settings) -> Settings:
    """The same views and mount, with the lenses fitted again to these frames."""
    camera = settings.camera
    if camera.layout not in CIRCLE_LAYOUTS:
        return settings
    probe = probe_frames(frames)
    stacked = camera.is_stacked
    circles = [probe.table(each) for each in probe.circles(camera.layout, stacked) if each]
    lenses = list(camera.lenses)
    for index, lens in enumerate(lenses):
        low, high = camera.region(index)
        own = [each for each in circles if all(low <= each["center"]) & all(each["center"] <= high)]
        if own and not lens.coefficients:  # a calibration knows better than the rim
            lenses[index] = replace(lens, **own[0])
    on_rims = replace(camera, lenses=tuple(lenses))
    if camera.layout != "dual-fisheye":
        return replace(settings, camera=on_rims)
    # The rims are the way back from lenses that were tuned far off.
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
    alike = [frame for frame in frames if frame.size == frames[0].size]
    return FrameProbe([to_bgr8(_well_exposed(frame)) for frame in alike], pixel_aspect)


def _well_exposed(frame: Frame) -> Frame:
    """Scales floating-point light so that the scene shows in 8 bits, whatever a sun does."""
    if frame.format.depth != 32:
        return frame
    picture = frame.planes[0]
    if frame.format.transfer != LINEAR and white_level(frame.format, picture) == 1:
        return frame
    colours = np.atleast_3d(picture)[::METERING_STEP, ::METERING_STEP, :3]
    lit = colours[np.isfinite(colours) & (colours > 0)]
    if not lit.size:
        return frame
    white = min(lit.max(), HEADROOM * np.percentile(lit, BRIGHT_PERCENTILE))
    exposed = picture.copy()
    np.atleast_3d(exposed)[..., :3] /= white
    return replace(frame, planes=(exposed,))


class Planner:
    """Lays what is stated over what is estimated. Frames are read only if something is missing."""

    def __init__(
        self,
        source: Source,
        request: ConvertConfig,
        defaults: Table | None = None,
        find_curve: Callable[[Camera, FrameProbe], CurveEstimate | None] = lambda *_: None,
    ) -> None:
        """`find_curve` is asked for the curve of two lenses before their straight edges are."""
        self._find_curve = find_curve
        self._defaults = Profile(defaults or {})
        self._source = source
        self._info = source.info
        self._request = request
        self._profile = adapt_to_frame(request.profile, self._info.size, request.flags.top)
        self._declared = _believed(self._info.declared, request.flags.over(self._profile))
        self._stated = self._profile.over(self._declared)
        self._top = request.flags.over(self._stated).top
        self._estimates = request.fit and self._top.get("refine", True)

    @cached_property
    def probe(self) -> FrameProbe:
        return probe_frames(self._source.samples(SAMPLES), self._info.pixel_aspect)

    def plan(self) -> Plan:
        shape, findings = self._layout()
        layout, stacked = shape["layout"], shape["stacked"]
        flags = self._request.flags_for(layout, self._info.size, stacked)
        if self._packing and layout == "stereo-fisheye":  # which `--from fisheye` then means
            flags = Profile(shape).over(flags)
        layers = {"flag": flags, "profile": self._profile, "file": self._declared}
        given = flags.over(self._stated)
        found, fallback, edges = self._circles(given, layout, stacked)
        estimate = Profile(shape if findings.is_layout_estimated else {}, found)
        exposure = {"match_exposure": layout == "dual-fisheye" and self._request.fit}
        profile = given.over(estimate).over(self._defaults)
        profile = profile.over(Profile({**shape, **exposure}, fallback))
        if not self._request.fit:
            profile = flags.over(Profile(exposure)).over(profile)
        wants_mount = profile.top.get("mount") == AUTO
        if wants_mount:
            profile = _without_mount(profile)
            layers = {name: _without_mount(layer) for name, layer in layers.items()}

        start = self._settled(profile).camera  # refuses bad values before the slow part
        findings = replace(
            findings,
            alternatives=findings.alternatives or self._against_tag(start),
            edges=edges,
            is_fov_assumed="fov" not in given.lens(0),
            is_model_assumed=layout in CIRCLE_LAYOUTS and "model" not in given.lens(0),
            likely_mount=self._likely_mount(start) if wants_mount or edges else None,
            is_mount_stated="mount" in profile.top,
        )
        from_edges, findings = self._lone_lens(start, given, findings)
        if from_edges:
            profile = Profile(lenses=(from_edges,)).over(profile)
        if wants_mount and findings.likely_mount:
            estimate = Profile({"mount": findings.likely_mount}).over(estimate)
            profile = Profile({"mount": findings.likely_mount}).over(profile)
        if self._estimates and layout == "dual-fisheye":
            pair = self._fit_pair(start, flags, given)
            lenses = tuple(lens_table(lens) for lens in pair.camera.lenses)
            top = {"parallax": pair.is_matched and self._is_recorded, **profile.top}
            profile = replace(profile, top=top | {"swap_lenses": False}, lenses=lenses)
            roll = round(pair.camera.lenses[0].roll - start.lenses[0].roll)
            findings = replace(findings, pair=pair, roll=roll, curve=pair.curve)

        settings = self._settled(profile)
        if self._is_recorded:
            settings = replace(settings, source_kind=self._info.kind)
        if layout == "dual-fisheye" and settings.match_exposure and not settings.vignetting:
            vignetting = estimate_vignetting(self.probe.pictures, settings.camera)
            settings = replace(settings, vignetting=vignetting)
        origins = trace_origins(layers | {"estimate": estimate}, start, settings.camera)
        drops_an_eye = bool(start.stereo) and "eye" not in self._top
        return Plan(settings, findings, origins, start, drops_an_eye)

    def _settled(self, profile: Profile) -> Settings:
        return resolve_settings(profile, self._info.size, self._info.pixel_aspect)

    @property
    def _is_recorded(self) -> bool:
        """Whether there is time to spare: not for a live source, nor in a caller's own loop."""
        return self._info.has_timeline or bool(self._info.files)

    @property
    def _packing(self) -> str | None:
        """How two eyes are said to share the frame."""
        return None if self._top.get("stereo") == MONO else self._top.get("stereo")

    def _layout(self) -> tuple[Table, EstimationResult]:
        """The layout, with how the frame is divided, and whether it was estimated."""
        width, height = self._info.size
        layout = self._top.get("layout")
        stacked = self._top.get("stacked", self._estimates and height > width)
        if self._packing:
            stacked = self._packing == TOP_BOTTOM
            if layout in ("perspective", "gopro-max"):
                raise UsageError(f"--stereo is for fisheyes, panoramas and cubes, not for {layout}")
            if layout in CIRCLE_LAYOUTS or (layout is None and self._stated.lenses):
                layout = "stereo-fisheye"
        elif layout is None and (self._top.get("stacked") or len(self._stated.lenses) == 2):
            layout = "dual-fisheye"
        if layout is None and self._estimates:
            found = self.probe.layout(self._is_possible)
            shape = {"layout": found.layout, "stacked": found.stacked}
            if found.stereo and not LAYOUTS[found.layout]:
                shape["stereo"] = found.stereo
            return shape, EstimationResult(
                is_layout_estimated=True, alternatives=found.alternatives
            )
        layout = layout or layout_by_shape(self._info.size, self._info.pixel_aspect, self._packing)
        return {"layout": layout, "stacked": stacked}, EstimationResult()

    def _is_possible(self, reading: Reading) -> bool:
        """Whether it agrees with what is said of the eyes and the lenses."""
        has_lenses = self._stated.lenses or self._request.lens_flags
        return (
            (reading.layout in CIRCLE_LAYOUTS or not has_lenses)
            and ("stereo" not in self._top or reading.stereo == self._packing)
            and (self._top.get("stacked", True) or bool(self._packing) or not reading.stacked)
        )

    def _against_tag(self, camera: Camera) -> tuple[str, ...]:
        asked = self._request.flags.over(self._profile).top.keys() & {"layout", "stereo"}
        is_tagged = "layout" in self._declared.top and not asked
        if not (self._estimates and is_tagged) or camera.lenses or camera.layout == "gopro-max":
            return ()
        # The first frame is decoded anyway, and a check should not hold up the start.
        return probe_frames(self._source.samples(1), self._info.pixel_aspect).against_tag(camera)

    def _circles(
        self, given: Profile, layout: str, stacked: bool
    ) -> tuple[tuple[Table, ...], tuple[Table, ...], tuple[bool, ...]]:
        """The circles that were found, what stands in for the others, and which are clear."""
        is_missing = any(CIRCLE_KEYS - lens.keys() for lens in given.lenses)
        if not (self._estimates and is_missing and layout in CIRCLE_LAYOUTS):
            return (), (), ()
        circles = self.probe.circles(layout, stacked and layout != "fisheye")
        found = tuple(self.probe.table(circle) if circle else {} for circle in circles)
        edges = tuple(bool(circle and circle.is_clear) for circle in circles)
        return found, (self.probe.fallback(layout, circles),), edges

    def _lone_lens(
        self, camera: Camera, given: Profile, findings: EstimationResult
    ) -> tuple[Table, EstimationResult]:
        """What straight edges say of a lens that nothing describes, if it beats the default."""
        is_described = given.lens(0).keys() & {"fov", "coefficients", *CIRCLE_KEYS}
        if camera.layout != "fisheye" or is_described or not self._estimates:
            return {}, findings
        [lens] = camera.lenses
        if (estimate := self.probe.fov_from_edges(lens)) is None:
            return {}, findings
        if findings.is_model_assumed:
            start = lens.with_fov(estimate.fov)
            if curve := self.probe.lone_curve_from_edges(start, estimate.uncertainty):
                return lens_table(curved(start, curve.terms)), replace(findings, curve=curve)
        if estimate.overrules(lens.fov):
            return {"fov": estimate.fov}, replace(findings, fov=estimate)
        return {}, findings

    def _likely_mount(self, camera: Camera) -> str | None:
        if camera.layout not in AIMED_LAYOUTS or not self._request.fit:
            return None
        return self.probe.likely_mount(camera.lenses[0])

    def _pair_curve(self, camera: Camera) -> CurveEstimate | None:
        return self._find_curve(camera, self.probe) or self.probe.curve_from_edges(camera)

    def _fit_pair(self, start: Camera, flags: Profile, given: Profile) -> PairFit:
        # A model is a choice, whoever made it. Only flags fix numbers.
        fixed = [flags.lens(i).keys() | (given.lens(i).keys() & {"model"}) for i in range(2)]
        order = -1 if self._top.get("swap_lenses") else 1
        pair = fit_pair(self.probe.overlap, start, tuple(fixed[::order]), self._pair_curve)
        knows_up = start.mount != "wall" or any("roll" in lens for lens in given.lenses)
        if knows_up or not pair.is_matched:
            return pair
        return pair._replace(camera=turned_upright(self.probe.pictures, pair.camera))


def _without_mount(profile: Profile) -> Profile:
    return replace(
        profile, top={key: value for key, value in profile.top.items() if key != "mount"}
    )


def _believed(declared: Profile, asked: Profile) -> Profile:
    """What the file says, without its lenses if the user names another layout."""
    own = declared.top.get("layout")
    layout = asked.top.get("layout", own)
    is_stereo = asked.top["stereo"] != MONO if "stereo" in asked.top else None
    is_other_pair = (own, is_stereo) in (("dual-fisheye", True), ("stereo-fisheye", False))
    if own is None or (layout == own and not is_other_pair):
        return declared
    dropped = (*LAYOUT_KEYS, "stereo") if LAYOUTS[layout] else LAYOUT_KEYS
    return Profile({key: value for key, value in declared.top.items() if key not in dropped})
