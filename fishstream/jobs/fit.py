"""Estimating a source's lenses once, to keep them in a profile."""

import logging
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import cv2

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.estimate.edge_fov import fov_from_edges
from fishstream.estimate.fit_diagram import proof_picture
from fishstream.estimate.lens_curve import CurveEstimate, curved, recentred
from fishstream.estimate.probe import FrameProbe
from fishstream.estimate.result import EstimationResult
from fishstream.estimate.self_calibration import SelfCalibration
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.jobs.plan import Plan, Planner, announce
from fishstream.media.pixels import to_bgr8
from fishstream.media.read.source import Source
from fishstream.media.stills.encoding import STILL_SUFFIXES, write_still
from fishstream.profiles.files import save_profile
from fishstream.profiles.resolve import camera_profile, vignetting_table
from fishstream.profiles.schema import Profile
from fishstream.system.outputs import check_output

log = logging.getLogger(__name__)

LONE_LAYOUTS = ("fisheye", "stereo-fisheye")
UNSTATED = ("default", "estimate")  # origins
LONGEST_READ = 60  # seconds of a video
MOST_FOV_CONFLICT = 2.0  # degrees


def fit_source(
    source: Source, request: ConvertConfig, output: Path, picture: Path | None, overwrite: bool
) -> str:
    """Save the profile, and a picture of the fit if asked. Returns a line on what was found."""
    _check(source, request, output, picture, overwrite)
    # A profile that was saved to be used as it is can still be the start of a new fit.
    flags = replace(request.flags, top={**request.flags.top, "refine": True})
    turning = _TurningCamera(source)
    planner = Planner(source, replace(request, flags=flags), find_curve=turning.curve)
    plan = planner.plan()
    camera, findings = plan.settings.camera, plan.findings
    if camera.layout in LONE_LAYOUTS:
        camera, findings = _lone_lenses(plan, planner.probe, turning)
    elif turning.is_found and findings.curve is None:
        log.warning("the curve that the camera's turning shows would open the seam; it is not used")
    if findings.is_warning:
        announce(plan, source)

    if picture:
        write_still(picture, proof_picture(planner.probe.pictures, plan.start, camera))
    save_profile(_profile(plan, camera), output)
    return findings.summary(camera, source.info.size)


class _TurningCamera:
    """Reads a video for the lens curve that its turning shows."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.is_found = False

    def curve(self, camera: Camera, probe: FrameProbe) -> CurveEstimate | None:
        info = self._source.info
        if info.kind != "video":
            return None
        calibration = SelfCalibration(camera, info.size)
        with closing(self._source.frames(end=Fraction(LONGEST_READ))) as frames:
            for frame in frames:
                if frame.size == info.size and calibration.wants(float(frame.time)):
                    grey = cv2.cvtColor(to_bgr8(frame), cv2.COLOR_BGR2GRAY)
                    calibration.add(grey, float(frame.time))
                    if calibration.has_enough:
                        break
        result = calibration.result(probe.edges(camera.lenses))
        if isinstance(result, str):
            is_cut = (info.duration or 0) > LONGEST_READ
            part = f"in the first {LONGEST_READ} s, " if is_cut else ""
            log.info("%s: %s%s; the curve is estimated as for a still", info.name, part, result)
            return None
        self.is_found = True
        return result


def _lone_lenses(
    plan: Plan, probe: FrameProbe, turning: _TurningCamera
) -> tuple[Camera, EstimationResult]:
    """Improves on `convert` for lenses without a seam, by reading more of the source."""
    camera, findings, origins = plan.settings.camera, plan.findings, plan.origins.lenses
    lacks_fov = camera.layout == "fisheye" and findings.is_fov_assumed and not findings.curve
    if lacks_fov:
        # Any estimate will do here, since its margin is printed and the profile can be edited.
        findings = replace(findings, fov=fov_from_edges(probe.pictures, camera.lenses[0]))
        if findings.fov:
            camera = replace(camera, lenses=(camera.lenses[0].with_fov(findings.fov.fov),))

    start = camera
    if findings.curve and (first := probe.fov_from_edges(plan.start.lenses[0])):
        start = replace(camera, lenses=(plan.start.lenses[0].with_fov(first.fov),))
    if findings.is_model_assumed and (curve := turning.curve(start, probe)):
        lenses = (_calibrated(lens, curve, i, origins[i]) for i, lens in enumerate(start.lenses))
        return replace(camera, lenses=tuple(lenses)), replace(findings, fov=None, curve=curve)
    if lacks_fov and findings.fov is None:
        log.warning("too few straight edges to estimate the FOV; give it with --lens-fov")
    return camera, findings


def _calibrated(lens: Lens, curve: CurveEstimate, index: int, origins: dict[str, str]) -> Lens:
    """With the curve and the centre that were found. What the user stated stays."""
    if curve.shifts is not None and origins["center"] in UNSTATED:
        lens = recentred(lens, curve.shifts[index])
    found = curved(lens, curve.terms)
    if origins["fov"] in UNSTATED:
        return found
    if abs(found.fov - lens.fov) > MOST_FOV_CONFLICT:
        message = "the camera's turning shows a FOV of %.1f, but the stated %g is kept"
        log.warning(message, found.fov, lens.fov)
    return found.with_fov(lens.fov)


def _check(
    source: Source, request: ConvertConfig, output: Path, picture: Path | None, overwrite: bool
) -> None:
    if not request.fit:
        raise UsageError("--no-fit leaves fit nothing to do")
    check_output(output, overwrite, source.info.files)
    if picture is None:
        return
    if picture.suffix.lower() not in STILL_SUFFIXES:
        raise UsageError(f"--picture must end in one of {' '.join(STILL_SUFFIXES)}")
    if picture.resolve() == output.resolve():
        raise UsageError("--picture and --output are the same file")
    check_output(picture, overwrite, source.info.files)


def _profile(plan: Plan, camera: Camera) -> Profile:
    profile = camera_profile(camera)
    top = {**profile.top, **vignetting_table(plan.settings.vignetting)}
    if plan.origins.mount == "default":  # left out, it can still follow from the view
        del top["mount"]
    if plan.settings.mirror:
        top["mirror"] = True
    if plan.findings.is_failure:  # other footage may do better
        del top["refine"]
    return replace(profile, top=top)
