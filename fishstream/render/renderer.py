"""Settings applied to frames of one size and format. Building traces maps; rendering samples."""

from dataclasses import replace

import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.maps import Tracer
from fishstream.geometry.space import Plane, Size
from fishstream.render.patch import Patch
from fishstream.render.regions import Region, regions_of
from fishstream.render.samplers import Sampling
from fishstream.settings import Pane, Settings
from fishstream.system.threads import in_strips


def output_format(source: PixelFormat) -> PixelFormat:
    """The source's format, with chroma sited as players assume: on the left column of its block."""
    return replace(source, chroma_offset=((1 - source.chroma_step[0]) / 2, 0.0))


class Renderer:
    def __init__(self, settings: Settings, frame_size: Size, pixels: PixelFormat) -> None:
        self.size = settings.output_size(frame_size)
        self.format = output_format(pixels)
        panes = settings.panes(frame_size)
        self._has_gaps = len(panes) < settings.grid[0] * settings.grid[1]
        has_byte_planes = pixels.depth == 8 and (pixels.is_yuv or pixels.channels == 1)
        engine = settings.sampler if has_byte_planes else "opencv"

        def patches(index: int) -> list[Patch]:
            source = pixels.planes(frame_size)[index]
            sampling = Sampling(source.shape, pixels.black[index], settings.interp, engine)
            return [
                patch
                for pane in panes
                for patch in _patches(
                    settings, pane, self.format.planes(pane.size)[index], source, sampling
                )
            ]

        # Each patch, and the planes that it draws. U and V share their maps.
        self._patches = [(patch, [0]) for patch in patches(0)]
        if pixels.is_yuv:
            self._patches += [(patch, [1, 2]) for patch in patches(1)]
        # Cubic and Lanczos overshoot, and 10 bits in a 16-bit word do not saturate by themselves.
        may_overflow = settings.interp in ("cubic", "lanczos") and 8 < pixels.depth < 16
        self._ceiling = 2**pixels.depth - 1 if may_overflow else None

    def render(self, frame: Frame, out: Frame | None = None) -> Frame:
        """The frame as the settings show it, drawn into `out` if that is given."""
        out = out or Frame.empty(self.size, self.format)
        if self._has_gaps:
            for plane, black in zip(out.planes, self.format.black, strict=True):
                plane.fill(black)

        def draw(start: int, stop: int) -> None:
            for patch, indices in self._patches[start:stop]:
                for index in indices:
                    patch.draw(frame.planes[index], out.planes[index])

        # Large patches spread over the cores by themselves; a grid's are too small for that.
        count = len(self._patches)
        in_strips(count, draw, 1 if count > len(out.planes) else count)
        if self._ceiling:
            for plane in out.planes:
                np.minimum(plane, self._ceiling, out=plane)
        return replace(out, time=frame.time, duration=frame.duration)


def _patches(
    settings: Settings, pane: Pane, plane: Plane, source: Plane, sampling: Sampling
) -> list[Patch]:
    tracer = Tracer(pane.camera, pane.view.turn(pane.camera), source, settings.seam)
    regions: tuple[Region, ...] = (Region(0, 0, *pane.size),)
    if settings.interp != "nearest":
        unaimed = replace(pane.view, yaw=0.0, pitch=0.0, roll=0.0)  # aim changes no density
        regions = regions_of(unaimed, pane.size, pane.camera, source.size)
    return [Patch(pane, region, plane, tracer, sampling) for region in regions]
