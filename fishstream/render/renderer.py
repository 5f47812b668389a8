"""Settings applied to frames of one size and format. Building traces maps; rendering samples."""

from collections.abc import Sequence
from dataclasses import replace

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.maps import Tracer
from fishstream.geometry.space import Array, Size
from fishstream.render.fast import Stitching, pack_meshes
from fishstream.render.patch import GridPatch, Patch, RemapPatch
from fishstream.render.regions import Region, regions_of
from fishstream.render.samplers import Sampling, interpolation_for, takes_fast_sampler
from fishstream.render.stitch.stage import nominal_white
from fishstream.render.stitch.stitcher import Stitcher
from fishstream.settings import Pane, Settings
from fishstream.system.threads import in_strips


def output_format(source: PixelFormat) -> PixelFormat:
    """The source's format, with chroma sited as players assume: on the left column of its block."""
    return replace(source, chroma_offset=((1 - source.chroma_step[0]) / 2, 0.0))


class Renderer:
    def __init__(self, settings: Settings, frame_size: Size, pixels: PixelFormat) -> None:
        settings = replace(settings, interp=interpolation_for(settings, frame_size, pixels))
        self.size = settings.output_size(frame_size)
        self.format = output_format(pixels)
        panes = settings.panes(frame_size)
        self._has_gaps = len(panes) < settings.grid[0] * settings.grid[1]
        self.is_fast = takes_fast_sampler(settings, frame_size, pixels)
        kind = GridPatch if self.is_fast else RemapPatch
        highest = 2**pixels.depth - 1 if 8 < pixels.depth < 16 else None

        def patches(index: int) -> list[Patch]:
            source = pixels.planes(frame_size)[index]
            sampling = Sampling(pixels.black[index], highest, settings.interp)
            made: list[Patch] = []
            for pane in panes:
                plane = self.format.planes(pane.size)[index]
                turn = pane.view.turn(pane.camera)
                tracer = Tracer(pane.camera, turn, source, settings.seam, sampling.kernel_radius)
                regions = _regions(settings, pane, frame_size)
                made += [kind(pane, region, plane, tracer, sampling) for region in regions]
            return made

        # The planes that each set of patches draws. U and V share their maps.
        groups = [slice(0, 1), slice(1, 3)] if pixels.is_yuv else [slice(0, 1)]
        self._patches = [(group, patches(group.start)) for group in groups]

    def render(
        self, frame: Frame, out: Frame | None = None, stitcher: Stitcher | None = None
    ) -> Frame:
        """The frame as the settings show it, drawn into `out` if that is given."""
        out = out or Frame.empty(self.size, self.format)
        if self._has_gaps:
            for plane, black in zip(out.planes, self.format.black, strict=True):
                plane.fill(black)
        stitchings: Sequence[Stitching | None] = [None] * len(self._patches)
        if stitcher and not self.is_fast:
            frame = stitcher.stitch(frame)
        elif stitcher and (corrections := stitcher.corrections(frame)):
            kinds = frame.format.planes(frame.size)[: len(self._patches)]
            black = self.format.black[0]
            levels = black, corrections.fixed_point * (nominal_white(self.format) - black)
            meshes = pack_meshes(corrections.lenses, stitcher.needs.camera, kinds)
            stitchings = [Stitching(each, *levels, out.planes[0]) for each in meshes]
        for (group, patches), stitching in zip(self._patches, stitchings, strict=True):
            _draw(patches, list(frame.planes[group]), list(out.planes[group]), stitching)
        return replace(out, time=frame.time, duration=frame.duration)


def _draw(
    patches: list[Patch], sources: list[Array], planes: list[Array], stitching: Stitching | None
) -> None:
    # Large patches spread over the cores by themselves; a grid's are too small for that.
    in_strips(len(patches), lambda index, _: patches[index].draw(sources, planes, stitching), 1)


def _regions(settings: Settings, pane: Pane, frame_size: Size) -> tuple[Region, ...]:
    if settings.interp == "nearest":
        return (Region(0, 0, *pane.size),)
    unaimed = replace(pane.view, yaw=0.0, pitch=0.0, roll=0.0)  # aim changes no density
    return regions_of(unaimed, pane.size, pane.camera, frame_size)
