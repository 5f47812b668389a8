"""What a calibration file says, in pixels, whichever tool wrote it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS, Coefficients, fold_angle
from fishstream.geometry.space import Array, Pair, Size

NARROWEST_FOV = 1.0


@dataclass(frozen=True)
class Intrinsics:
    model: str
    coefficients: Coefficients
    focal: Pair
    center: Pair
    size: Size | None  # of the pictures that were calibrated, if the file says
    skew: Pair = (0.0, 0.0)
    fov: float | None = None  # few files say where the picture ends
    pose: Array | None = field(default=None, compare=False)  # takes its rays to the rig's

    def __post_init__(self) -> None:
        model = MODELS[self.model]
        if not model.fewest <= len(self.coefficients) <= model.most:
            count = len(self.coefficients)
            raise UsageError(f"{count} coefficients do not suit the {self.model} model")
        if min(self.focal) <= 0:
            raise UsageError(f"the focal length must be above 0, not {min(self.focal):g}")
        if 2 * np.degrees(fold_angle(self.model, self.coefficients)) < NARROWEST_FOV:
            raise UsageError(f"the coefficients of the {self.model} lens describe no picture")

    def lens(self, size: Size) -> Lens:
        """The lens, given the size of the pictures that the pixels refer to."""
        pixels = self.focal, self.center, size
        lens = Lens.calibrated(self.model, self.coefficients, *pixels, self.fov)
        return replace(lens, skew=self.skew)


@dataclass(frozen=True)
class Calibration:
    tool: str  # for messages
    # By the names that --camera takes. A model that is not supported matters only if it is picked.
    cameras: Mapping[str, Intrinsics | UsageError]
    is_pair: bool = False  # two lenses of one camera, used together unless one is picked
    note: str = ""  # what had to be assumed
