"""The library: convert a file in one call, or dewarp frames inside your own loop."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Real
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from fishstream.chain import Chain
from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.frames import Frame
from fishstream.jobs.convert import convert_source
from fishstream.jobs.plan import make_plan
from fishstream.media.opening import open_source
from fishstream.media.read.orientation import MIRROR
from fishstream.media.read.source import SingleFrameSource
from fishstream.motion.live import LiveStabilizer
from fishstream.options.table import ConvertOptions, InputKeywords, PictureOptions, options_of
from fishstream.options.values import is_within_limits, too_large
from fishstream.render.sampling import choose_sampler
from fishstream.settings import Settings

DTYPES = (np.uint8, np.uint16, np.float32)
DEWARPER_KEYWORDS = (*options_of(PictureOptions), *options_of(InputKeywords), "join")
CHANNEL_SHAPES = ((), (1,), (3,), (4,))


def convert(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    **options: Unpack[ConvertOptions],
) -> None:
    """Convert one video or still, as `fishstream convert` does with the same options.

    Args:
        source: A file, a folder of stills, a numbered pattern, a camera or a URL. A list is read
            as one source: stills, six cube faces or, with `join`, the parts of a recording.
        output: A file or a stream. A list of outputs is written from one pass over the source.
        **options: The flags of the command, with underscores. `--from` is `layout`.

    Raises:
        FishstreamError: The conversion failed. No output is left behind.
    """
    config = ConvertConfig.from_options(options)
    names = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not names:
        raise UsageError("there is no source")
    config = config.with_input_options(following=tuple(map(Path, names[1:])))
    with open_source(names[0], config.input_options) as opened:
        convert_source(opened, output, config)


class Dewarper:
    """Dewarps numpy frames. The maps are built for the first frame and kept while its size holds.

    One instance serves one thread at a time.

    Args:
        **options: The source, view and stabilization flags of `fishstream convert`, with
            underscores. `--from` is `layout`.
    """

    def __init__(self, **options: Unpack[PictureOptions]) -> None:
        self._config = ConvertConfig.from_options(options, known=DEWARPER_KEYWORDS)
        self._chain = Chain(LiveStabilizer())
        self._planned: tuple[tuple[int, int], Settings] | None = None

    def __call__(self, frame: NDArray[Any], *, time: float | None = None) -> NDArray[Any]:
        """Return the dewarped frame as a new array, with the type and channels of `frame`.

        Args:
            frame: A uint8, uint16 or float32 picture with 1, 3 (BGR) or 4 channels.
            time: The frame's time in seconds. With it, the corrections at the seam are smoothed
                over recent frames, as in `convert`. Without it, every frame stands alone.
                `stabilize` and `lock_direction` need it, and use past frames only.
        """
        source = replace(_as_frame(frame), time=_as_time(time))
        source = MIRROR.apply(source) if self._config.input_options.mirror else source
        if time is None:
            self._chain.restart(LiveStabilizer())
        if self._planned is None or self._planned[0] != source.size:
            settings = make_plan(SingleFrameSource(source), self._config).settings
            sampler = choose_sampler(self._config.sampler, frames=1)  # the count is not known
            # A Dewarper has one fixed view, so it ignores a profile's keyframes.
            self._planned = source.size, replace(settings, sampler=sampler, keyframes=())
        settings = self._planned[1]
        if time is None and settings.stabilization.removes_shake:
            raise UsageError("to stabilize, give each frame its time, as in time=1.5")
        picture = self._chain.render(source, settings).planes[0]
        return picture.reshape(picture.shape[:2] + frame.shape[2:])


def _as_time(seconds: object) -> Fraction:
    if seconds is None:
        return Fraction(0)
    if not isinstance(seconds, Real) or not math.isfinite(seconds):
        raise UsageError(f"time must be a number of seconds, not {seconds!r}")
    return Fraction(float(seconds)).limit_denominator(10**6)  # 9 / 30 is then 3/10, as in a file


def _as_frame(picture: NDArray[Any]) -> Frame:
    if not isinstance(picture, np.ndarray) or picture.dtype not in DTYPES:
        kind = getattr(picture, "dtype", type(picture).__name__)
        raise UsageError(f"a frame must be an array of uint8, uint16 or float32, not {kind}")
    if picture.ndim < 2 or picture.shape[2:] not in CHANNEL_SHAPES or picture.size == 0:
        raise UsageError(f"a frame must have 1, 3 or 4 channels, not the shape {picture.shape}")
    frame = Frame.of(
        np.ascontiguousarray(picture[..., 0] if picture.shape[2:] == (1,) else picture)
    )
    if not is_within_limits(frame.size):
        raise UsageError(f"the frame is {too_large(frame.size)}")
    return frame
