"""Estimating a source's lenses once, to keep them in a profile."""

import logging
from dataclasses import replace
from pathlib import Path

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.estimate.diagram import proof_picture
from fishstream.estimate.lines.straight_edges import fov_from_edges
from fishstream.geometry.camera import Camera
from fishstream.jobs.plan import Plan, Planner, announce
from fishstream.media.read.source import Source
from fishstream.media.stills.encoding import STILL_SUFFIXES, write_still
from fishstream.profiles.files import save_profile
from fishstream.profiles.resolve import camera_profile, vignetting_table
from fishstream.profiles.schema import Profile
from fishstream.system.outputs import check_output

log = logging.getLogger(__name__)


def fit_source(
    source: Source, request: ConvertConfig, output: Path, picture: Path | None, overwrite: bool
) -> str:
    """Save the profile, and a picture of the fit if asked. Returns a line on what was found."""
    _check(source, request, output, picture, overwrite)
    # A profile that was saved to be used as it is can still be the start of a new fit.
    flags = replace(request.flags, top={**request.flags.top, "refine": True})
    planner = Planner(source, replace(request, flags=flags))
    plan = planner.plan()
    camera, findings = plan.settings.camera, plan.findings
    if camera.layout == "fisheye" and findings.is_fov_assumed:
        # Any estimate will do here, since its margin is printed and the profile can be edited.
        findings = replace(findings, fov=fov_from_edges(planner.survey.pictures, camera.lenses[0]))
        if findings.fov is None:
            log.warning("too few straight edges to estimate the FOV; give it with --lens-fov")
        else:
            camera = replace(camera, lenses=(camera.lenses[0].with_fov(findings.fov.fov),))
    if findings.is_warning:
        announce(plan, source)

    if picture:
        write_still(picture, proof_picture(planner.survey.pictures, plan.start, camera))
    save_profile(_profile(plan, camera), output)
    return findings.summary(camera, source.info.size)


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
