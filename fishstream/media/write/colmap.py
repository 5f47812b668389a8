"""Writes a scene for COLMAP: images/VIEW/00001.jpg, a mask for each image, and rig_config.json."""

import json
import logging
import math
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from fishstream.errors import UsageError
from fishstream.frames import Frame
from fishstream.geometry.framing import coverage_mask
from fishstream.geometry.space import Array, rotation
from fishstream.geometry.view import View
from fishstream.media.pixels import to_bgr8, to_picture
from fishstream.media.stills.encoding import FORMATS
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.numbering import check_numbered, matching_files, numbered, remove_older
from fishstream.media.write.sink import Job
from fishstream.media.write.stills import StillSink
from fishstream.render.attached_objects import ViewStatistics, find_attached_objects
from fishstream.settings import Pane, Settings
from fishstream.system.interrupts import uninterrupted
from fishstream.system.outputs import temporary_name

log = logging.getLogger(__name__)

IMAGES_FOLDER = "images"
MASKS_FOLDER = "masks"
RIG_NAME = "rig_config.json"
PICTURE_NAME = "%05d.jpg"
MAX_FOLDER_NAME_LENGTH = 60
# A lens's rim is dark and soft, so a mask extends inwards by this fraction of the view's side.
MASK_MARGIN = 0.015
MASK_PNG_OPTIONS = (cv2.IMWRITE_PNG_COMPRESSION, 6)


def rig_file(name: str | os.PathLike[str], is_path: bool = True) -> Path:
    """Return the scene's rig_config.json, which is checked and locked in place of all its files.

    A name that cannot be a folder is refused, as is any for which `is_path` is false.
    """
    folder = Path(name)
    is_file_name = folder.exists() or folder.suffix.lower() in (*MUXERS, *FORMATS)
    if not is_path or (is_file_name and not folder.is_dir()):
        raise UsageError("--colmap writes a folder; name an output such as scene/")
    return folder / RIG_NAME


class ColmapSink(StillSink):
    """Cuts each frame, which is a grid of perspective views, into one image for each view."""

    def __init__(self, folder: Path, job: Job) -> None:
        self._folder = folder
        self._panes = job.settings.panes(job.source.size)
        self._view_names = _folder_names([pane.view.name for pane in self._panes])
        self._mask_patterns = [
            folder / MASKS_FOLDER / name / f"{PICTURE_NAME}.png" for name in self._view_names
        ]
        self._changes = [ViewStatistics(pane.size) for pane in self._panes]
        super().__init__(folder / IMAGES_FOLDER / PICTURE_NAME, job)

    def _checked_patterns(self) -> list[Path]:
        images = [self._folder / IMAGES_FOLDER / name / PICTURE_NAME for name in self._view_names]
        for pattern in *images, *self._mask_patterns:
            check_numbered(pattern, self._job.overwrite, self._job.source.files)
        return images

    def _temporary_for(self, path: Path) -> Path:
        """Name it after the rig file, where the next run cleans up after one that was killed."""
        return temporary_name(self._folder / RIG_NAME)

    @uninterrupted()  # so that every frame has all its views
    def write(self, frame: Frame) -> None:
        super().write(frame)

    def _tiles(self, frame: Frame) -> Iterator[tuple[Frame, Settings]]:
        grid = to_picture(frame)
        for pane, changes in zip(self._panes, self._changes, strict=True):
            width, height = pane.size
            crop = grid[pane.top : pane.top + height, pane.left : pane.left + width]
            tile = Frame.of(np.ascontiguousarray(crop)).with_colour_tags_of(frame.format)
            changes.add(to_bgr8(tile))
            yield tile, Settings(self._job.settings.camera, (pane.view,))

    def finish(self) -> None:
        try:
            for pattern, mask in zip(self._mask_patterns, self._make_masks(), strict=True):
                content = cv2.imencode(".png", mask, MASK_PNG_OPTIONS)[1].tobytes()
                for number in range(1, self._frame_count + 1):
                    self._write_pending(numbered(pattern, number), content)
            rig = json.dumps(self._rig_config(), indent=2)
            self._write_pending(self._folder / RIG_NAME, rig.encode())
            self._commit()
        finally:
            self.discard()
        if self._job.overwrite:
            remove_older([*self._patterns, *self._mask_patterns], self._frame_count)
        for folder in sorted((self._folder / IMAGES_FOLDER).iterdir()):
            if folder.name not in self._view_names and any(matching_files(folder / PICTURE_NAME)):
                message = "%s is not a view of this rig; remove it before running COLMAP"
                log.warning(message, folder)
        width, height = self._panes[0].size
        views = f"{len(self._panes)} view(s) of {width}x{height}"
        log.info("%s has %d frame(s), each in %s", self._folder, self._frame_count, views)

    def salvage(self) -> Path | None:
        """Finish a shorter scene, unless it would replace a complete earlier one."""
        if not self._pending or self._would_replace_files():
            self.discard()
            return None
        self.finish()
        return self._folder

    def _make_masks(self) -> Iterator[Array]:
        """Yield each view's mask, which is 0 where COLMAP should not look for features.

        That is where no lens sees, and where an object moves with the camera, as its holder does.
        """
        coarse_coverage = [
            self._coverage(pane, changes.size)
            for pane, changes in zip(self._panes, self._changes, strict=True)
        ]
        attached = find_attached_objects(self._changes, coarse_coverage)
        if attached is None:
            log.info("the camera moves too little to find objects that move with it and mask them")
        elif fraction := np.mean([each.mean() for each in attached]):
            log.info("%.1f%% of the views moves with the camera, and is masked", 100 * fraction)
        for index, pane in enumerate(self._panes):
            kernel_size = 2 * math.ceil(MASK_MARGIN * max(pane.size)) + 1
            coverage = self._coverage(pane, pane.size).astype(np.uint8) * 255
            mask = cv2.erode(coverage, np.ones((kernel_size, kernel_size), np.uint8))
            if attached:
                mask[cv2.resize(attached[index].astype(np.float32), pane.size) > 0.5] = 0
            yield mask

    def _coverage(self, pane: Pane, mask_size: tuple[int, int]) -> Array:
        """Return a boolean mask of the part of a view that a lens sees."""
        camera, seam = pane.camera, self._job.settings.seam
        if camera.eye is None and camera.layout == "dual-fisheye" and seam in ("front", "back"):
            camera = replace(camera, eye=int(seam == "back"))
        return coverage_mask(pane.view, pane.size, camera, self._job.source.size, mask_size)

    def _rig_config(self) -> list[dict[str, object]]:
        """Describe each view as a pinhole camera, rotated relative to the first.

        COLMAP has the same axes as we do, but the centre of its first pixel is at 0.5, 0.5.
        """
        cameras: list[dict[str, object]] = []
        for name, pane in zip(self._view_names, self._panes, strict=True):
            width, height = pane.size
            focal_length = width / 2 / math.tan(math.radians(pane.view.fov / 2))
            cam_from_rig = _view_rotation(pane.view).T @ _view_rotation(self._panes[0].view)
            pose = {
                "cam_from_rig_rotation": _quaternion(cam_from_rig),
                "cam_from_rig_translation": [0, 0, 0],
            }
            cameras.append(
                {
                    "image_prefix": f"{name}/",
                    **(pose if cameras else {"ref_sensor": True}),
                    "camera_model_name": "PINHOLE",
                    "camera_params": [focal_length, focal_length, width / 2, height / 2],
                }
            )
        return [{"cameras": cameras}]


def _folder_names(view_names: list[str]) -> list[str]:
    """Turn the views' names, which may be any text, into folder names that differ beyond case."""
    names = [re.sub(r"[^\w-]+", "-", name).strip("-") for name in view_names]
    names = [name[:MAX_FOLDER_NAME_LENGTH] for name in names]
    if all(names) and len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{number}-{name}" for number, name in enumerate(names, 1)]


def _view_rotation(view: View) -> Array:
    return rotation(view.yaw, view.pitch, view.roll)


def _quaternion(matrix: Array) -> list[float]:
    """Return a rotation matrix as w, x, y, z."""
    from scipy.spatial.transform import Rotation

    x, y, z, w = Rotation.from_matrix(matrix).as_quat().tolist()
    return [w, x, y, z]
