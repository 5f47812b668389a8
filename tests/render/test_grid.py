"""The coarse grid against full maps: every position is within 0.05 of a sample."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.lens import Lens
from fishstream.geometry.maps import RayMapper, is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Plane
from fishstream.geometry.view import View
from fishstream.render.grid import CELL, EMPTY, trace_sparse_maps

BOUND = 0.05
FRAME = (1280, 640)


def ideal(layout, **changes):
    return Camera(layout, tuple(replace(lens, **changes) for lens in default_lenses(layout, FRAME)))


CALIBRATED = Lens.calibrated(
    "kannala-brandt", (0.03, -0.02, 0.003, 0), (400, 410), (650, 300), FRAME
)
CAMERAS = [
    *map(ideal, ["fisheye", "dual-fisheye", "perspective", "equirect", "half-equirect"]),
    *map(ideal, ["cubemap", "eac", "gopro-max"]),
    ideal("dual-fisheye", fov=180),
    ideal("dual-fisheye", fov=210, radius=(0.27, 0.54)),  # cropped by the frame
    Camera(lenses=(CALIBRATED,)),
    Camera("equirect", (), stereo="top-bottom", eye=1),
    Camera("equirect", (), margins=(0.1, 0.2, 0.3, 0.05)),
]


def filled_in(grid, shape):
    """Full maps from a grid, by Lagrange's formula in float64."""
    t = (np.arange(CELL) + 0.5) / CELL
    basis = np.stack([(2 * t - 1) * (t - 1), 4 * t * (1 - t), t * (2 * t - 1)], axis=1)
    nodes = np.lib.stride_tricks.sliding_window_view(grid.nodes, (3, 3), (1, 2))[:, ::2, ::2]
    cells = basis @ nodes.astype(float) @ basis.T
    is_dense = grid.cell_types >= 0
    cells[:, is_dense] = grid.tiles.reshape(len(cells), -1, CELL, CELL)[
        :, grid.cell_types[is_dense]
    ]
    cells[:2, grid.cell_types == EMPTY] = -16384
    maps = cells.swapaxes(2, 3).reshape(len(cells), len(grid.cell_types) * CELL, -1)
    return maps[:, : shape[0], : shape[1]]


def both(camera, view, size, seam="blend"):
    plane = Plane(size)
    mapper = RayMapper(camera, view.rotation_to(camera), Plane(FRAME), seam)

    def rays_at(x, y):
        return view.rays(
            *(plane.positions(*at).clip(-1, 1) for at in enumerate((x, y))), size, camera
        )

    full = mapper.trace(rays_at(np.arange(size[0]), np.arange(size[1])))
    return trace_sparse_maps(mapper, rays_at, plane.shape), full


def assert_within_bound(grid, full):
    maps = filled_in(grid, full.x.shape)
    assert abs(maps[:2] - full[:2]).max() <= BOUND
    if len(maps) > 2:
        assert abs(maps[4] - full.other_weight).max() <= 0.02
        assert abs(maps[2:4] - full[2:4]).max(where=full.other_weight > 0.01, initial=0) <= BOUND


@settings(max_examples=120)
@given(st.integers(0, 2**32 - 1).map(np.random.default_rng))
def test_no_position_is_off_by_more_than_the_bound(rng):
    camera = CAMERAS[rng.integers(len(CAMERAS))]
    view = View.default(rng.choice(list(PROJECTIONS)), camera)
    if PROJECTIONS[view.projection].max_fov:
        view = replace(view, fov=view.fov * rng.choice([1, rng.uniform(0.05, 1)]))
    yaw, pitch, roll = rng.uniform(-180, 180, 3) * rng.integers(0, 2, 3)
    size = int(rng.integers(1, 600)), int(rng.integers(1, 300))
    view = replace(view, yaw=yaw, pitch=pitch, roll=roll)
    assert_within_bound(*both(camera, view, size, rng.choice(["blend", "cut"])))


@pytest.mark.parametrize("layout", ["dual-fisheye", "equirect"])
def test_a_turned_sphere_is_mostly_smooth(layout):
    grid, full = both(ideal(layout), View("equirect", 360, 20, 35, 10), FRAME)
    assert_within_bound(grid, full)
    assert 0 < (grid.cell_types >= 0).mean() < 0.25


def test_a_speck_between_lattice_points_is_kept():
    grid, full = both(ideal("fisheye", fov=12), View("equirect", 360, 11, 11), (64, 32))
    assert 0 < is_seen(full.x).sum() <= 4
    assert_within_bound(grid, full)
