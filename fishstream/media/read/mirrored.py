"""A source flipped from left to right, before anything else sees it."""

from contextlib import closing
from dataclasses import replace
from fractions import Fraction

from fishstream.errors import UsageError
from fishstream.frames import Frame
from fishstream.geometry.lens_models import MODELS
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.source import Frames, Source, SourceInfo
from fishstream.profiles.schema import Profile, Table

MIRROR = Orientation(flip_x=True)
CUBES = ("cubemap", "eac", "gopro-max")


class Mirrored(Source):
    def __init__(self, source: Source) -> None:
        self._source = source
        info = source.info
        self.info = replace(info, format=MIRROR.format_of(info.format), declared=_declared(info))

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        with closing(self._source.frames(start, end)) as frames:
            yield from map(MIRROR.apply, frames)

    def samples(self, count: int) -> list[Frame]:
        return [MIRROR.apply(frame) for frame in self._source.samples(count)]

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        return self._source.count(start, end)

    def keep_every_frame(self) -> None:
        self._source.keep_every_frame()

    def fill_gaps(self) -> None:
        self._source.fill_gaps()

    def close(self) -> None:
        self._source.close()

    @property
    def is_lost(self) -> bool:  # type: ignore[override]
        return self._source.is_lost

    @property
    def dropped(self) -> int:  # type: ignore[override]
        return self._source.dropped

    @property
    def began(self) -> float:  # type: ignore[override]
        return self._source.began


def _declared(info: SourceInfo) -> Profile:
    """What the file says of its geometry, for the flipped picture."""
    top = dict(info.declared.top)
    if top.get("layout") in CUBES:
        raise UsageError(f"--mirror would jumble the cube faces of {info.name}")
    if "pose" in top:
        yaw, pitch, roll = top["pose"]
        top["pose"] = -yaw, pitch, -roll
    if "margins" in top:
        left, upper, right, lower = top["margins"]
        top["margins"] = right, upper, left, lower
    lenses = tuple(map(_lens, info.declared.lenses))
    if top.get("layout") == "stereo-fisheye":  # in a mirror the left eye is the right one
        lenses = lenses[::-1]
    return replace(info.declared, top=top, lenses=lenses)


def _lens(table: Table) -> Table:
    lens = {**table, **{key: -table[key] for key in ("yaw", "roll") if key in table}}
    if "center" in table:
        lens["center"] = 1 - table["center"][0], table["center"][1]
    if "skew" in table:
        lens["skew"] = -table["skew"][0], -table["skew"][1]
    names = MODELS[table.get("model", "equidistant")].coefficients.split(", ")
    if "p2" in names:  # the tangential term that acts from left to right
        pairs = zip(names, table.get("coefficients", ()), strict=False)
        lens["coefficients"] = tuple(-value if name == "p2" else value for name, value in pairs)
    return lens
