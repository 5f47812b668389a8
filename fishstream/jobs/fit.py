"""Estimating a source's lenses once, to keep them in a profile."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from fishstream.errors import UsageError
from fishstream.estimate.diagram import proof_picture
from fishstream.estimate.lines.straight_edges import FovEstimate, estimate_fov
from fishstream.estimate.rim.circles import Circle
from fishstream.estimate.rim.ellipse import Floats
from fishstream.estimate.survey import Survey
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.jobs.plan import Plan, Planner, announce
from fishstream.media.read.source import Source
from fishstream.media.read.stills import STILL_SUFFIXES, write_still
from fishstream.profiles.files import save_profile
from fishstream.profiles.options import Request
from fishstream.profiles.schema import Profile
from fishstream.profiles.settle import camera_profile
from fishstream.system.outputs import check_output

log = logging.getLogger(__name__)


def fit_source(
    source: Source, request: Request, output: Path, picture: Path | None, overwrite: bool
) -> str:
    """Save the profile, and a picture of the fit if asked. Returns a line on what was found."""
    _check(source, request, output, picture, overwrite)
    # A profile that was saved to be used as it is can still be the start of a new fit.
    flags = replace(request.flags, top={**request.flags.top, "refine": True})
    planner = Planner(source, replace(request, flags=flags))
    plan = planner.plan()
    camera, verdict = plan.settings.camera, ""
    if camera.layout == "fisheye" and plan.findings.is_fov_assumed:
        estimate = _fov_from_edges(planner.survey, camera.lenses[0])
        if estimate is None:
            log.warning("too few straight edges to estimate the FOV; give it with --lens-fov")
        else:
            camera = replace(camera, lenses=(camera.lenses[0].with_fov(estimate.fov),))
            verdict = (
                f" give or take {estimate.uncertainty:.0f}, from {estimate.edges} straight edges"
            )
    if plan.findings.is_failure:
        announce(plan, source)

    if picture:
        write_still(picture, proof_picture(planner.survey.pictures, plan.start, camera))
    save_profile(_profile(plan, camera), output)
    return plan.findings.summary(camera, source.info.size, verdict)


def _check(
    source: Source, request: Request, output: Path, picture: Path | None, overwrite: bool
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


def _fov_from_edges(survey: Survey, lens: Lens) -> FovEstimate | None:
    def off_axis(radii: Floats, fov: float) -> Floats:
        if fov > MODELS[lens.model].max_fov:
            return np.full_like(radii, np.nan)
        return lens.with_fov(fov).off_axis(radii)

    circle = Circle(lens.center_pixels(survey.size), lens.radius_pixels(survey.size))
    return estimate_fov(survey.pictures, circle, off_axis)


def _profile(plan: Plan, camera: Camera) -> Profile:
    profile = camera_profile(camera)
    top = dict(profile.top)
    if plan.origins.mount == "default":  # left out, it can still follow from the view
        del top["mount"]
    if plan.settings.mirror:
        top["mirror"] = True
    if plan.findings.is_failure:  # other footage may do better
        del top["refine"]
    return replace(profile, top=top)
