"""A walk through the demo room, cut up by --colmap and reconstructed. It needs pycolmap."""

import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from benchmarks.common import FFMPEG, FISHSTREAM, Row, run
from fishstream.demo import SECONDS, DemoSource
from fishstream.geometry.camera import Camera, default_lenses

SIZE = (2048, 1024)
FRAMES = 12


def film(path: Path) -> np.ndarray:
    """A shaky lap through two lenses. Returns where the camera was in each frame, in metres."""
    room = DemoSource(Camera("dual-fisheye", default_lenses("dual-fisheye", SIZE)), SIZE, True)
    poses = [room.pose_at(time) for time in np.linspace(0, SECONDS, FRAMES, endpoint=False)]
    raw = "-f", "rawvideo", "-pix_fmt", "bgr24", "-s", f"{SIZE[0]}x{SIZE[1]}", "-r", "2", "-i", "-"
    pictures = b"".join(room.picture(*pose).tobytes() for pose in poses)
    encoding = "-pix_fmt", "yuv420p", "-preset", "veryfast", "-crf", "18"
    subprocess.run([*FFMPEG, *raw, *encoding, path], input=pictures, check=True)
    return np.array([eye for eye, _ in poses])


def reconstruct(scene: Path) -> pycolmap.Reconstruction | None:
    """The steps of the guide. Returns the largest model."""
    database, images = scene / "database.db", scene / "images"
    pycolmap.logging.minloglevel = pycolmap.logging.ERROR
    pycolmap.set_random_seed(0)
    pycolmap.extract_features(
        database,
        images,
        camera_mode=pycolmap.CameraMode.PER_FOLDER,
        reader_options={"mask_path": scene / "masks"},
    )
    with pycolmap.Database.open(database) as opened:
        pycolmap.apply_rig_config(pycolmap.read_rig_config(scene / "rig_config.json"), opened)
    pycolmap.match_sequential(database, {"skip_image_pairs_in_same_frame": True})
    fixed = {"ba_refine_sensor_from_rig": False, "ba_refine_focal_length": False}
    models = pycolmap.incremental_mapping(database, images, scene / "sparse", fixed)
    return max(models.values(), key=lambda model: model.num_reg_images(), default=None)


def path_errors(model: pycolmap.Reconstruction, truth: np.ndarray) -> np.ndarray:
    """In metres, once the model is moved, turned and scaled onto the true path."""
    images = [image for image in model.images.values() if image.has_pose]
    found = np.array([image.projection_center() for image in images])
    true = truth[[int(Path(image.name).stem) - 1 for image in images]]
    found, true = found - found.mean(axis=0), true - true.mean(axis=0)
    found *= np.linalg.norm(true) / np.linalg.norm(found)
    return np.linalg.norm(Rotation.align_vectors(true, found)[0].apply(found) - true, axis=1)


def measure(folder: Path, runs: int) -> Iterator[Row]:
    source, scene = folder / "walk.mp4", folder / "scene"
    truth = film(source)
    shutil.rmtree(scene, ignore_errors=True)
    run(*FISHSTREAM, "convert", source, "--fps", 2, "--colmap", "--quiet", "-o", scene)
    views = len(list(scene.glob("images/*/*.jpg")))
    model = reconstruct(scene)
    registered = model.num_reg_images() if model else 0
    yield Row("Views registered", f"{registered} of {views}", "all", registered == views)
    if model:
        error, points = model.compute_mean_reprojection_error(), f"{model.num_points3D()} points"
        yield Row("Mean reprojection error", f"{error:.2f} px", "under 1 px", error < 1, points)
        worst = 1000 * path_errors(model, truth).max()
        yield Row("Furthest from the true path", f"{worst:.1f} mm", "under 10 mm", bool(worst < 10))
