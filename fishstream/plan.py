"""Deciding the settings for a source: flags beat the profile, which beats what the file says."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fishstream.fit.circles import find_circle
from fishstream.geometry.space import Size
from fishstream.media.pixels import to_bgr8
from fishstream.media.source import Source
from fishstream.profiles.options import Request
from fishstream.profiles.schema import Profile
from fishstream.profiles.settle import settle
from fishstream.render.frame import Frame
from fishstream.settings import Settings

DUAL_ASPECTS = (1.9, 2.1)


@dataclass(frozen=True)
class Plan:
    settings: Settings


def make_plan(source: Source, request: Request) -> Plan:
    info = source.info
    stated = request.profile.over(info.declared)
    top = request.flags.over(stated).top
    stacked = top.get("stacked", False)
    layout = top.get("layout") or _layout_by_shape(info.size, stacked, info.pixel_aspect)
    flags = request.flags_for(layout, info.size, stacked)
    profile = flags.over(stated).over(Profile({"layout": layout}))
    return Plan(settle(profile, info.size, info.pixel_aspect))


def refit(frames: Sequence[Frame], settings: Settings) -> Settings:
    """The same views and mount, with the lenses fitted again to these frames."""
    pictures = [to_bgr8(frame) for frame in frames]
    camera = settings.camera
    if camera.layout != "fisheye" or (circle := find_circle(pictures)) is None:
        return settings
    lens = camera.lenses[0].with_circle(frames[0].size, circle.center, circle.radius)
    return replace(settings, camera=replace(camera, lenses=(lens,)))


def _layout_by_shape(size: Size, stacked: bool, pixel_aspect: float) -> str:
    aspect = size[0] * pixel_aspect / size[1]
    is_dual = stacked or DUAL_ASPECTS[0] < aspect < DUAL_ASPECTS[1]
    return "dual-fisheye" if is_dual else "fisheye"
