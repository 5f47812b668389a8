"""Does the work of `fit`: it estimates a source's lenses once, and saves them as a profile."""

import logging
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import cv2

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.estimate.edge_fov import fov_from_edges
from fishstream.estimate.fit_diagram import draw_fit_diagram
from fishstream.estimate.lens_curve import CurveEstimate, curved, recentred
from fishstream.estimate.probe import FrameProbe
from fishstream.estimate.result import EstimationResult
from fishstream.estimate.self_calibration import SelfCalibration
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.jobs.plan import Plan, Planner, log_estimates
from fishstream.media.pixels import to_bgr8
from fishstream.media.read.source import Source
from fishstream.media.stills.encoding import STILL_SUFFIXES, write_still
from fishstream.profiles.files import save_profile
from fishstream.profiles.resolve import camera_profile, vignetting_table
from fishstream.profiles.schema import Profile
from fishstream.system.outputs import check_output

log = logging.getLogger(__name__)

SEAMLESS_LAYOUTS = ("fisheye", "stereo-fisheye")
UNSTATED_ORIGINS = ("default", "estimate")  # origins
MAX_READ_SECONDS = 60  # seconds of a video
MAX_FOV_CONFLICT = 2.0  # degrees


def fit_source(
    source: Source, config: ConvertConfig, output: Path, picture: Path | None, overwrite: bool
) -> str:
    """Fit the lenses, save them to `output`, and return a line that says what was found.

    If `picture` is given, a diagram of the fit is written there.
    """
    _check_arguments(source, config, output, picture, overwrite)
    # A profile that was saved to be used as it is can still be the start of a new fit.
    flags = replace(config.flags, top={**config.flags.top, "refine": True})
    calibrator = _VideoCalibrator(source)
    planner = Planner(source, replace(config, flags=flags), find_curve=calibrator.curve)
    plan = planner.plan()
    camera, estimation = plan.settings.camera, plan.estimation
    if camera.layout in SEAMLESS_LAYOUTS:
        camera, estimation = _refine_seamless_lenses(plan, planner.probe, calibrator)
    elif calibrator.is_found and estimation.curve is None:
        log.warning(
            "the lens curve from the camera's turning is not used, as it misaligns the seam"
        )
    if estimation.is_warning:
        log_estimates(plan, source)

    if picture:
        write_still(picture, draw_fit_diagram(planner.probe.pictures, plan.start, camera))
    save_profile(_profile_to_save(plan, camera), output)
    return estimation.summary(camera, source.info.size)


class _VideoCalibrator:
    """Feeds a video to `SelfCalibration`, and remembers whether that found a curve."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.is_found = False

    def curve(self, camera: Camera, probe: FrameProbe) -> CurveEstimate | None:
        """Return the lens curve that the camera's rotation shows, or log why there is none."""
        info = self._source.info
        if info.kind != "video":
            return None
        calibration = SelfCalibration(camera, info.size)
        with closing(self._source.frames(end=Fraction(MAX_READ_SECONDS))) as frames:
            for frame in frames:
                if frame.size == info.size and calibration.wants(float(frame.time)):
                    grey = cv2.cvtColor(to_bgr8(frame), cv2.COLOR_BGR2GRAY)
                    calibration.add(grey, float(frame.time))
                    if calibration.has_enough:
                        break
        result = calibration.result(probe.edges(camera.lenses))
        if isinstance(result, str):
            is_truncated = (info.duration or 0) > MAX_READ_SECONDS
            part = f"in the first {MAX_READ_SECONDS} s, " if is_truncated else ""
            log.info("%s: %s%s; the curve is estimated as for a still", info.name, part, result)
            return None
        self.is_found = True
        return result


def _refine_seamless_lenses(
    plan: Plan, probe: FrameProbe, calibrator: _VideoCalibrator
) -> tuple[Camera, EstimationResult]:
    """Improve on the plan for lenses without a seam, by reading more of the source."""
    camera, estimation, origins = plan.settings.camera, plan.estimation, plan.origins.lenses
    lacks_fov = camera.layout == "fisheye" and estimation.is_fov_assumed and not estimation.curve
    if lacks_fov:
        # Any estimate will do here, since its margin is printed and the profile can be edited.
        estimation = replace(estimation, fov=fov_from_edges(probe.pictures, camera.lenses[0]))
        if estimation.fov:
            camera = replace(camera, lenses=(camera.lenses[0].with_fov(estimation.fov.fov),))

    start = camera
    if estimation.curve and (first := probe.fov_from_edges(plan.start.lenses[0])):
        start = replace(camera, lenses=(plan.start.lenses[0].with_fov(first.fov),))
    if estimation.is_model_assumed and (curve := calibrator.curve(start, probe)):
        lenses = (_calibrated(lens, curve, i, origins[i]) for i, lens in enumerate(start.lenses))
        return replace(camera, lenses=tuple(lenses)), replace(estimation, fov=None, curve=curve)
    if lacks_fov and estimation.fov is None:
        log.warning("too few straight edges to estimate the FOV; give it with --lens-fov")
    return camera, estimation


def _calibrated(lens: Lens, curve: CurveEstimate, index: int, origins: dict[str, str]) -> Lens:
    """Return the lens with the estimated curve and centre. Values that were stated are kept."""
    if curve.shifts is not None and origins["center"] in UNSTATED_ORIGINS:
        lens = recentred(lens, curve.shifts[index])
    found = curved(lens, curve.terms)
    if origins["fov"] in UNSTATED_ORIGINS:
        return found
    if abs(found.fov - lens.fov) > MAX_FOV_CONFLICT:
        message = "the camera's turning shows a FOV of %.1f, but the stated %g is kept"
        log.warning(message, found.fov, lens.fov)
    return found.with_fov(lens.fov)


def _check_arguments(
    source: Source, config: ConvertConfig, output: Path, picture: Path | None, overwrite: bool
) -> None:
    """Refuse bad options and unusable output paths before any slow work starts."""
    if not config.fit:
        raise UsageError("--no-fit cannot be used with fit, which would have nothing to do")
    check_output(output, overwrite, source.info.files)
    if picture is None:
        return
    if picture.suffix.lower() not in STILL_SUFFIXES:
        raise UsageError(f"--picture must end in one of {' '.join(STILL_SUFFIXES)}")
    if picture.resolve() == output.resolve():
        raise UsageError("--picture and --output are the same file")
    check_output(picture, overwrite, source.info.files)


def _profile_to_save(plan: Plan, camera: Camera) -> Profile:
    """Return the profile of the fitted camera."""
    profile = camera_profile(camera)
    top = {**profile.top, **vignetting_table(plan.settings.vignetting)}
    if plan.origins.mount == "default":  # without the key, the mount can still follow from the view
        del top["mount"]
    if plan.settings.mirror:
        top["mirror"] = True
    if plan.estimation.is_failure:  # a later run may fit the lenses on other footage
        del top["refine"]
    return replace(profile, top=top)
