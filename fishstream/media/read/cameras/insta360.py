"""The calibration that each Insta360 unit writes into its files."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from fishstream.errors import FishstreamError
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Pair, angles_of, rotation, wrap_degrees
from fishstream.media.read.cameras.protobuf import read_fields
from fishstream.options import values
from fishstream.profiles.resolve import lens_table
from fishstream.profiles.schema import Profile

MODEL, OFFSET, CROP, OFFSET_V3 = 2, 5, 27, 54  # fields of the metadata
KEPT_WIDTH, KEPT_HEIGHT = 3, 4  # fields of the crop
OFFSET_TERMS, OFFSET_V3_TERMS = 6, 19  # numbers for each lens

RIM_FOV = 200.0  # where the unified model puts the rim
EQUIDISTANT_FOV = 194.0  # what makes an equidistant lens with the same rim meet at the seam
UPRIGHT_ROLL = 90.0  # the stored angle of a sensor whose picture is upright
LIKELY_RADII = (0.35, 0.7)  # in heights of a lens's picture
LIKELY_SHIFT = 0.2  # of its centre, likewise


@dataclass(frozen=True)
class Unit:
    """One camera. Each lens's circle is in fractions of that lens's own picture."""

    model: str
    lenses: tuple[Lens, ...]  # front then back; none if the calibration is missing or unusable

    @classmethod
    def read(cls, metadata: bytes, is_video: bool) -> "Unit":
        try:
            fields = read_fields(metadata)
        except FishstreamError:
            return cls("", ())
        model = _text(fields.get(MODEL))
        crop = _crop(fields.get(CROP)) if is_video else None
        for field, read_lenses in (OFFSET_V3, _unified_lenses), (OFFSET, _equidistant_lenses):
            for kept in crop, None:
                with suppress(ValueError):
                    count, *terms = map(_term, _text(fields.get(field)).split("_"))
                    if count == 2:
                        return cls(model, read_lenses(terms, kept))
        return cls(model, ())

    @property
    def has_front_right_in_video(self) -> bool:
        """Stills and older cameras have the front on the left; proxies since the X4 do not."""
        return re.search(r"\bX[4-9]", self.model) is not None

    @property
    def is_folded(self) -> bool:
        """Whether both lenses look the same way, as an EVO's do in its 180 degree mode."""
        first, second = (rotation(lens.yaw, lens.pitch)[:, 2] for lens in self.lenses)
        return bool(first @ second > 0)

    def turned_round(self) -> "Unit":
        """With the back lens as the front."""
        turn = 0 if self.is_folded else 180
        lenses = (replace(lens, yaw=wrap_degrees(lens.yaw + turn)) for lens in self.lenses[::-1])
        return replace(self, lenses=tuple(lenses))

    def side_by_side(self, is_front_right: bool) -> Profile:
        halves = (1, 0) if is_front_right else (0, 1)
        placed = [
            replace(
                lens,
                center=((half + lens.center[0]) / 2, lens.center[1]),
                radius=(lens.radius[0] / 2, lens.radius[1]),
            )
            for lens, half in zip(self.lenses, halves, strict=True)
        ]
        return self._profile("stereo-fisheye" if self.is_folded else "dual-fisheye", placed)

    def front_alone(self) -> Profile:
        return self._profile("fisheye", [self.lenses[0]])

    def _profile(self, layout: str, lenses: list[Lens]) -> Profile:
        description = f"{self.model or 'Insta360'}, with the calibration in the file"
        return Profile(
            {"description": description, "layout": layout}, tuple(map(lens_table, lenses))
        )


_term = values.between(-values.HUGE, values.HUGE)


def _text(value: int | bytes | None) -> str:
    text = value.decode("ascii", "ignore") if isinstance(value, bytes) else ""
    return "".join(filter(str.isprintable, text[: values.LONGEST_TEXT]))


def _crop(message: int | bytes | None) -> Pair | None:
    """The size of the middle of the sensor that a video keeps."""
    with suppress(FishstreamError):
        fields = read_fields(message) if isinstance(message, bytes) else {}
        width, height = fields.get(KEPT_WIDTH), fields.get(KEPT_HEIGHT)
        if isinstance(width, int) and isinstance(height, int) and width and height:
            return width, height
    return None


def _equidistant_lenses(terms: list[float], kept: Pair | None) -> tuple[Lens, ...]:
    width, height, _ = terms[2 * OFFSET_TERMS :]
    lenses = []
    for index in range(2):
        radius, x, y, *angles = terms[index * OFFSET_TERMS :][:OFFSET_TERMS]
        lens = Lens(fov=EQUIDISTANT_FOV, center=(x, y), radius=(radius, radius))
        lenses.append(_aimed(_in_picture(lens, index, (width, height), kept), index, *angles))
    return tuple(lenses)


def _unified_lenses(terms: list[float], kept: Pair | None) -> tuple[Lens, ...]:
    lenses = []
    for index in range(2):
        own = terms[index * OFFSET_V3_TERMS :][:OFFSET_V3_TERMS]
        xi, fx, fy, x, y, *angles, _, _, _, k1, k2, k3, p1, p2, width, height, _ = own
        if len(own) < OFFSET_V3_TERMS or xi <= 0:
            raise ValueError("not a unified lens")
        lens = Lens.calibrated(
            "unified", (xi, k1, k2, p1, p2, k3), (fx, fy), (x, y), (1, 1), RIM_FOV
        )
        if lens.fov < 180:
            raise ValueError("the lens folds back before the seam")
        lens = replace(lens, center=(x, y))
        lenses.append(_aimed(_in_picture(lens, index, (width, height), kept), index, *angles))
    return tuple(lenses)


def _in_picture(lens: Lens, index: int, canvas: Pair, kept: Pair | None) -> Lens:
    """From a circle in pixels of a canvas that has both sensors side by side."""
    width, height = kept or (canvas[1], canvas[1])
    if min(width, height) < 1:
        raise ValueError("the canvas is empty")
    shift_x = (lens.center[0] - (index + 0.5) * canvas[0] / 2) / width
    shift_y = (lens.center[1] - canvas[1] / 2) / height
    radius = lens.radius[0] / width, lens.radius[1] / height
    is_likely = all(LIKELY_RADII[0] < each < LIKELY_RADII[1] for each in radius)
    if not is_likely or max(abs(shift_x), abs(shift_y)) > LIKELY_SHIFT:
        raise ValueError("the circle does not suit the picture")
    return replace(lens, center=(0.5 + shift_x, 0.5 + shift_y), radius=radius)


def _aimed(lens: Lens, index: int, about_x: float, about_y: float, about_axis: float) -> Lens:
    """The two small tilts are about the axes of the lens's picture, as it is stored."""
    mounted = rotation(yaw=180 * index, roll=about_axis - UPRIGHT_ROLL)
    yaw, pitch, roll = angles_of(mounted @ rotation(yaw=about_y, pitch=-about_x))
    return replace(lens, yaw=yaw, pitch=pitch, roll=roll)
