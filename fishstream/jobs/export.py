"""Exports the maps for `cv2.remap` or for ffmpeg's `remap` filter."""

import logging
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.geometry.map_kernels import UNSEEN
from fishstream.geometry.maps import Maps, build_maps, is_seen
from fishstream.geometry.space import Array, Size
from fishstream.jobs.plan import make_plan
from fishstream.media.read.source import Source
from fishstream.settings import Settings
from fishstream.system.outputs import check_output, replacing

logger = logging.getLogger(__name__)

VERSION = 1
SUFFIXES = (".npz", ".pgm")
# Under the names that the files use, in the order of `Maps`.
PARTS = ("map_x", "map_y", "other_x", "other_y", "other_weight")
PGM_MAX = 65535  # ffmpeg rescales by the header's maximum, so it must be exactly this


def export_maps(source: Source, path: Path, config: ConvertConfig, overwrite: bool) -> list[Path]:
    """Write the maps for a source, and return the files that were written."""
    if path.suffix.lower() not in SUFFIXES:
        raise UsageError(f"the maps {path} must end in .npz for OpenCV or .pgm for ffmpeg")
    is_npz = path.suffix.lower() == ".npz"
    info = source.info
    _check([path] if is_npz else _pgm_names(path, PARTS[:2]), overwrite, info.files)
    settings = make_plan(source, config, {"parallax": False}).settings
    _check_settings(settings)
    parts = _needed_parts(output_maps(settings, info.size), settings)
    if len(info.files) == 2 and not info.parts and len(settings.camera.lenses) == 2:
        size = "{}x{}".format(*info.size)
        logger.warning(f"the maps read both files as one {size} picture, the front on the right")
    if is_npz:
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, version=VERSION, source_size=info.size, **parts)
        return [path]
    names = _pgm_names(path, parts)
    _check(names, overwrite, info.files)
    with ExitStack() as stack:  # none gets its name until all are written
        for name, (part, values) in zip(names, parts.items(), strict=True):
            stack.enter_context(replacing(name)).write_bytes(_pgm(part, values))
    return names


def _check(paths: list[Path], overwrite: bool, inputs: tuple[Path, ...]) -> None:
    for path in paths:
        check_output(path, overwrite, inputs)


def _check_settings(settings: Settings) -> None:
    if settings.keyframes:
        raise UsageError("maps are fixed, so they cannot follow keyframes; leave those out")
    if settings.parallax:
        raise UsageError("maps are fixed, and parallax changes with each frame; leave it out")
    if settings.stabilization:
        raise UsageError("maps are fixed, so they cannot stabilize or level; leave that out")
    if settings.view.faces == "files":
        raise UsageError("maps make one picture, not six files; use --faces strip")


def output_maps(settings: Settings, frame_size: Size) -> Maps:
    """Return maps of the whole output, with every pane of a grid or a stereo pair in its place."""
    width, height = settings.output_size(frame_size)
    fills = UNSEEN, UNSEEN, UNSEEN, UNSEEN, 0
    whole = Maps(*(np.full((height, width), fill, np.float32) for fill in fills))
    for pane in settings.panes(frame_size):
        maps = build_maps(pane.camera, frame_size, pane.view, pane.size, settings.seam)
        area = np.s_[pane.top : pane.top + pane.size[1], pane.left : pane.left + pane.size[0]]
        for target, part in zip(whole, maps, strict=True):
            if part.size:
                target[area] = part
    if settings.mirror:  # the maps read the source as it is stored
        for x in whole.x, whole.other_x:
            np.subtract(frame_size[0] - 1, x, out=x, where=is_seen(x))
    unmixed = whole.other_weight == 0
    whole.other_x[unmixed] = whole.other_y[unmixed] = UNSEEN
    return whole


def _needed_parts(maps: Maps, settings: Settings) -> dict[str, Array]:
    is_stitched = settings.camera.layout == "dual-fisheye" and settings.seam == "blend"
    count = len(PARTS) if is_stitched or maps.other_weight.any() else 2
    return dict(zip(PARTS[:count], maps, strict=False))


def _pgm_names(path: Path, parts: Iterable[str]) -> list[Path]:
    return [path.with_stem(f"{path.stem}_{part.removeprefix('map_')}") for part in parts]


def _pgm(part: str, values: Array) -> bytes:
    if part == "other_weight":
        whole = np.rint(values * PGM_MAX)
    else:
        whole = np.where(is_seen(values), np.rint(np.maximum(values, 0)), PGM_MAX)
    height, width = values.shape
    header = f"P5\n{width} {height}\n{PGM_MAX}\n"
    return header.encode() + bytes(whole.astype(">u2"))
