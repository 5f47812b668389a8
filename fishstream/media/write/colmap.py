"""A folder that COLMAP reads: images/VIEW/00001.jpg, a mask for each, and rig_config.json."""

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
from fishstream.geometry.rig import seen_in
from fishstream.geometry.space import Array, rotation
from fishstream.geometry.view import View
from fishstream.media.pixels import to_bgr8, to_picture
from fishstream.media.stills.encoding import FORMATS
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.numbering import check_numbered, matching, numbered, remove_older
from fishstream.media.write.sink import Job
from fishstream.media.write.stills import StillSink
from fishstream.render.carried import Changes, carried
from fishstream.settings import Pane, Settings
from fishstream.system.interrupts import uninterrupted
from fishstream.system.outputs import temporary_name

log = logging.getLogger(__name__)

IMAGES, MASKS, RIG_NAME, PICTURE_NAME = "images", "masks", "rig_config.json", "%05d.jpg"
LONGEST_NAME = 60
EDGE_SHARE = 0.015  # of a view's side: masked beside what is unseen, as a rim is dark and soft


def rig_file(name: str | os.PathLike[str], is_path: bool = True) -> Path:
    """The file that stands for a whole scene."""
    folder = Path(name)
    is_file_name = folder.exists() or folder.suffix.lower() in (*MUXERS, *FORMATS)
    if not is_path or (is_file_name and not folder.is_dir()):
        raise UsageError("--colmap writes a folder; name an output such as scene/")
    return folder / RIG_NAME


class ColmapSink(StillSink):
    """It takes the views as one grid."""

    def __init__(self, folder: Path, job: Job) -> None:
        self._folder = folder
        self._panes = job.settings.panes(job.source.size)
        self._names = _folder_names([pane.view.name for pane in self._panes])
        self._masks = [folder / MASKS / name / f"{PICTURE_NAME}.png" for name in self._names]
        self._changes = [Changes(pane.size) for pane in self._panes]
        super().__init__(folder / IMAGES / PICTURE_NAME, job)

    def _checked_patterns(self) -> list[Path]:
        images = [self._folder / IMAGES / name / PICTURE_NAME for name in self._names]
        for pattern in *images, *self._masks:
            check_numbered(pattern, self._job.overwrite, self._job.source.files)
        return images

    def _temporary_for(self, name: Path) -> Path:
        """Where the next run looks for those of one that was killed."""
        return temporary_name(self._folder / RIG_NAME)

    @uninterrupted()  # so that every frame has all its views
    def write(self, frame: Frame) -> None:
        super().write(frame)

    def _parts(self, frame: Frame) -> Iterator[tuple[Frame, Settings]]:
        grid = to_picture(frame)
        for pane, changes in zip(self._panes, self._changes, strict=True):
            cut = grid[pane.top :, pane.left :][: pane.size[1], : pane.size[0]]
            part = Frame.of(np.ascontiguousarray(cut)).with_colour_tags_of(frame.format)
            changes.add(to_bgr8(part))
            yield part, Settings(self._job.settings.camera, (pane.view,))

    def finish(self) -> None:
        try:
            for pattern, mask in zip(self._masks, self._make_masks(), strict=True):
                content = cv2.imencode(".png", mask, [cv2.IMWRITE_PNG_COMPRESSION, 6])[1].tobytes()
                for number in range(1, self._count + 1):
                    self._add(numbered(pattern, number), content)
            self._add(self._folder / RIG_NAME, json.dumps(self._rig(), indent=2).encode())
            self._commit(Path)
        finally:
            self.discard()
        if self._job.overwrite:
            remove_older([*self._patterns, *self._masks], self._count)
        for folder in sorted((self._folder / IMAGES).iterdir()):
            if folder.name not in self._names and any(matching(folder / PICTURE_NAME)):
                log.warning("%s is no view of this rig; remove it before running COLMAP", folder)
        views = f"{len(self._panes)} view(s) of {'x'.join(map(str, self._panes[0].size))}"
        log.info("%s has %d frame(s), each in %s", self._folder, self._count, views)

    def salvage(self) -> Path | None:
        """A whole earlier scene is worth more than a part of this one."""
        if not self._waiting or self._would_replace:
            self.discard()
            return None
        self.finish()
        return self._folder

    def _make_masks(self) -> Iterator[Array]:
        """COLMAP looks for no features where a mask is 0."""
        pairs = list(zip(self._panes, self._changes, strict=True))
        small = [self._seen(pane, changes.size) for pane, changes in pairs]
        found = carried(self._changes, small)
        if found is None:
            log.info("the camera moves too little to tell what travels with it; that is not masked")
        elif share := np.mean([each.mean() for each in found]):
            log.info("%.1f%% of the views travels with the camera, and is masked", 100 * share)
        for index, pane in enumerate(self._panes):
            across = 2 * math.ceil(EDGE_SHARE * max(pane.size)) + 1
            seen = self._seen(pane, pane.size).astype(np.uint8) * 255
            mask = cv2.erode(seen, np.ones((across, across), np.uint8))
            if found:
                mask[cv2.resize(found[index].astype(np.float32), pane.size) > 0.5] = 0
            yield mask

    def _seen(self, pane: Pane, samples: tuple[int, int]) -> Array:
        camera, seam = pane.camera, self._job.settings.seam
        if camera.eye is None and camera.layout == "dual-fisheye" and seam in ("front", "back"):
            camera = replace(camera, eye=int(seam == "back"))
        return seen_in(pane.view, pane.size, camera, self._job.source.size, samples)

    def _rig(self) -> list[dict[str, object]]:
        """COLMAP has our axes, but the centre of its first pixel is at 0.5, 0.5."""
        cameras: list[dict[str, object]] = []
        for name, pane in zip(self._names, self._panes, strict=True):
            width, height = pane.size
            focal = width / 2 / math.tan(math.radians(pane.view.fov / 2))
            turn = _turn(pane.view).T @ _turn(self._panes[0].view)
            pose = {"cam_from_rig_rotation": _quaternion(turn), "cam_from_rig_translation": [0] * 3}
            cameras.append(
                {
                    "image_prefix": f"{name}/",
                    **(pose if cameras else {"ref_sensor": True}),
                    "camera_model_name": "PINHOLE",
                    "camera_params": [focal, focal, width / 2, height / 2],
                }
            )
        return [{"cameras": cameras}]


def _folder_names(names: list[str]) -> list[str]:
    """A profile's names are any text, and some disks ignore case."""
    safe = [re.sub(r"[^\w-]+", "-", name).strip("-")[:LONGEST_NAME] for name in names]
    if all(safe) and len({name.casefold() for name in safe}) == len(safe):
        return safe
    return [f"{number}-{name}" for number, name in enumerate(safe, 1)]


def _turn(view: View) -> Array:
    return rotation(view.yaw, view.pitch, view.roll)


def _quaternion(turn: Array) -> list[float]:
    """As w, x, y, z."""
    from scipy.spatial.transform import Rotation

    x, y, z, w = Rotation.from_matrix(turn).as_quat().tolist()
    return [w, x, y, z]
