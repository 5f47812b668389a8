"""The fast sampler against `cv2.remap`, and its memory safety, on each instruction path.

numba settles on its target when it is imported, so the `OnEveryPath` classes run here on this
CPU's own path, and again in a child process for each older one.
"""

import ctypes
import mmap
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from llvmlite import binding as llvm

from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.maps import Maps, RayMapper
from fishstream.geometry.space import Plane, Rays
from fishstream.render.grid import CELL, EMPTY, SMOOTH, SparseMaps, classify_cells
from fishstream.render.grid_sampler import PlaneCorrections, pack_meshes, sample
from fishstream.render.remap_sampler import SeamBlender, cut_seam_tiles
from fishstream.render.sampling import SamplingOptions
from fishstream.render.stitch.mesh import LensCorrection

ROOT = Path(__file__).parents[2]
UNSEEN = -16384
CANARY = 0xA5
FLAGS = {"linear": cv2.INTER_LINEAR, "cubic": cv2.INTER_CUBIC}

seeded = settings(max_examples=40, derandomize=True, database=None, deadline=None)
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
paddings = st.integers(0, 70)
source_sides = st.one_of(st.integers(4, 6), st.integers(4, 18), st.integers(16, 120))
source_shapes = st.tuples(source_sides, source_sides)
out_shapes = st.tuples(st.integers(1, 40), st.integers(1, 70))
# Each is compiled apart. Between them they have every width of load, and both counts of planes.
variants = pytest.mark.parametrize(
    ("dtype", "interp", "planes"),
    [
        (np.uint8, "linear", 1),
        (np.uint16, "linear", 2),
        (np.uint8, "cubic", 2),
        (np.uint16, "cubic", 1),
    ],
)


def random_plane(rng, shape, dtype):
    """Noise, half of it pure black or white, where an error in position shows most."""
    white = np.iinfo(dtype).max
    return (rng.uniform(-0.5, 1.5, shape).clip(0, 1) * white).astype(dtype)


def smooth_maps(rng, out_shape, source_shape):
    """A turned, scaled and rippled view, which often runs off the source."""
    rows, columns = np.indices(out_shape)
    offsets = (columns - out_shape[1] / 2) + 1j * (rows - out_shape[0] / 2)
    centre = complex(rng.uniform(0, source_shape[1]), rng.uniform(0, source_shape[0]))
    scale = 2 ** rng.uniform(-4, 1.5)
    turn = np.exp(1j * rng.uniform(0, 2 * np.pi))
    positions = centre + offsets * scale * turn + np.sin(rows / 7 + columns / 11)
    return positions.real.astype(np.float32), positions.imag.astype(np.float32)


def random_maps(rng, out_shape, source_shape):
    """Unrelated positions, on the source or a little way off it."""
    margin = rng.choice([0, 0.01, 3])
    map_y, map_x = (rng.uniform(-margin, side - 1 + margin, out_shape) for side in source_shape)
    return map_x.astype(np.float32), map_y.astype(np.float32)


def corner_maps(rng, out_shape, source_shape):
    """Positions that crowd one corner of the source, just short of its edges or just past."""
    maps = []
    for side in reversed(source_shape):
        gap = rng.choice([-0.5, 0, 1 / 512, 1 / 128, 1])
        inset = gap + rng.integers(0, rng.choice([1, 2, 15, 16, 17]), out_shape)
        maps.append((inset if rng.integers(2) else side - 1 - inset).astype(np.float32))
    return tuple(maps)


def hostile_maps(rng, out_shape, source_shape):
    """Smooth maps with a few, or nothing but, awkward values."""
    maps = smooth_maps(rng, out_shape, source_shape)
    share = rng.choice([0.005, 0.2, 1])
    for values, side in zip(maps, reversed(source_shape), strict=True):
        not_finite = [np.nan, np.inf, -np.inf]
        far = [UNSEEN, 2**15, 2**16 + 1, 2**24, 2**31, -(2**31), 3e38, -3e38]
        borders = [-1.001, -1, -0.999, -0.001, 0, side - 1.001, side - 1, side - 0.001, side]
        chosen = rng.random(out_shape) < share
        values[chosen] = rng.choice(not_finite + far + borders, chosen.sum())
    return maps


map_makers = st.sampled_from([smooth_maps, random_maps, corner_maps, hostile_maps])


def cells_in(shape):
    return tuple(-(-side // CELL) for side in shape)


def exact_grid(*maps):
    """Every cell is dense, so that the sampler is given just these positions."""
    rows, columns = cells_in(maps[0].shape)
    spare = (0, 0), (0, -maps[0].shape[0] % CELL), (0, -maps[0].shape[1] % CELL)
    cells = np.pad(np.float32(maps), spare).reshape(len(maps), rows, CELL, columns, CELL)
    cell_types = np.arange(rows * columns, dtype=np.int32).reshape(rows, columns)
    nodes = np.zeros((len(maps), 2 * rows + 1, 2 * columns + 1), np.float32)
    return SparseMaps(cell_types, nodes, cells.swapaxes(2, 3).reshape(len(maps), -1, CELL))


def wild_grid(rng, make_maps, out_shape, source_shape):
    """Cells of every kind, with any count of fields, and nodes that obey no rule."""
    rows, columns = cells_in(out_shape)
    cell_types = rng.choice([0, SMOOTH, EMPTY], (rows, columns)).astype(np.int32)
    cell_types[cell_types == 0] = np.arange(tiles := np.count_nonzero(cell_types == 0))
    count = rng.choice([2, 5, 8])

    def fields(shape):
        maps = [each for _ in range(4) for each in make_maps(rng, shape, source_shape)]
        return np.float32(maps[:count])

    return SparseMaps(
        cell_types, fields((2 * rows + 1, 2 * columns + 1)), fields((tiles * CELL, CELL))
    )


def wild_meshes(rng, source_shape):
    def correction():
        shape = tuple(rng.integers(2, 8, 2))
        values = np.float32(rng.normal(0, rng.choice([1, 100]), (*shape, 6)))
        shifts, weights, gains = map(np.copy, np.split(values, [2, 3], axis=2))
        return LensCorrection(shifts, weights[..., 0], gains)

    size = source_shape[::-1]
    camera = Camera(
        "dual-fisheye", default_lenses("dual-fisheye", size, stacked=rng.random() < 0.5)
    )
    return pack_meshes([correction(), correction()], camera, [Plane(size)])[0]


def draw(grid, sources, outs, interp, black=0):
    sample(grid, sources, outs, SamplingOptions(black, None, interp))
    return outs


def warp(grid, sources, shape, interp, black=0):
    outs = [np.full(shape, CANARY, source.dtype) for source in sources]
    return draw(grid, sources, outs, interp, black)


def remapped(source, maps, interp):
    """By OpenCV, unrounded. Like ours, its cubic is made linear in the outermost samples."""
    last = source.shape[1] - 1, source.shape[0] - 1
    x, y = (np.nan_to_num(each).clip(0, end) for each, end in zip(maps, last, strict=True))
    levels = cv2.remap(np.float32(source), x, y, FLAGS[interp], None, cv2.BORDER_REPLICATE)
    is_inner = (x >= 1) & (x <= last[0] - 1) & (y >= 1) & (y <= last[1] - 1)
    return levels, is_inner | (interp == "linear")


def assert_close(out, expected, where=True):
    """Half a level is rounding, and the rest comes of weights with 14 bits."""
    white = np.iinfo(out.dtype).max
    assert abs(out - expected.clip(0, white)).max(where=where, initial=0) <= 0.5 + white / 4000


def fenced(array, flush_right):
    """A copy whose every row lies against a page that kills the process if it is touched."""
    rows = array.reshape(-1, array.shape[-1])
    size = mmap.PAGESIZE * -(-rows.shape[1] * array.itemsize // mmap.PAGESIZE)
    pages = np.frombuffer(mmap.mmap(-1, (2 * len(rows) + 1) * size), array.dtype)
    pages = pages.reshape(2 * len(rows) + 1, -1)
    mprotect = ctypes.CDLL(None).mprotect
    mprotect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    no_access = 0
    for fence in pages[::2]:
        assert mprotect(fence.ctypes.data, size, no_access) == 0
    copy = pages[1::2, -rows.shape[1] :] if flush_right else pages[1::2, : rows.shape[1]]
    copy[:] = rows
    return copy.reshape(array.shape)


def identity_maps(shape):
    map_y, map_x = np.indices(shape, np.float32)
    return map_x, map_y


@variants
class TestOnEveryPath:
    @seeded
    @given(generators, map_makers, source_shapes, out_shapes)
    def test_matches_opencv(self, dtype, interp, planes, rng, make_maps, source_shape, out_shape):
        sources = [random_plane(rng, source_shape, dtype) for _ in range(planes)]
        maps = make_maps(rng, out_shape, source_shape)
        outs = warp(exact_grid(*maps), sources, out_shape, interp, black=16)
        is_finite = (abs(maps[0]) < 3e38) & (abs(maps[1]) < 3e38)
        for source, out in zip(sources, outs, strict=True):
            expected, is_alike = remapped(source, maps, interp)
            assert_close(out, np.where(maps[0] > UNSEEN, expected, 16), is_alike & is_finite)

    def test_smooth_cells_follow_their_nodes_and_mix(self, dtype, interp, planes):
        def fields(y, x):
            places = (
                5 + x * 0.9 + y * y / 90,
                9 + y + x * y / 200,
                70 - x,
                50 - y * 0.7 + x * x / 300,
            )
            return np.float32([*places, x * y / 4000 + 0.1])

        rng, shape = np.random.default_rng(0), (40, 60)
        sources = [
            random_plane(rng, (9, 9), dtype).repeat(10, 0).repeat(10, 1) for _ in range(planes)
        ]
        nodes = fields(*np.indices((7, 9)) * 8 - 0.5)
        grid = SparseMaps(
            np.full((3, 4), SMOOTH, np.int32), nodes, np.zeros((5, 0, CELL), np.float32)
        )
        maps = fields(*np.indices(shape))
        for source, out in zip(sources, warp(grid, sources, shape, interp), strict=True):
            own, other = (remapped(source, pair, interp)[0] for pair in (maps[:2], maps[2:4]))
            assert_close(out, own + maps[4] * (other - own))

    @pytest.mark.skipif(os.name != "posix", reason="fences are made with mprotect")
    @seeded
    @given(generators, map_makers, source_shapes, out_shapes)
    def test_no_read_or_write_strays(
        self, dtype, interp, planes, rng, make_maps, source_shape, out_shape
    ):
        grid = wild_grid(rng, make_maps, out_shape, source_shape)
        sources = [random_plane(rng, source_shape, dtype) for _ in range(planes)]
        expected = warp(grid, sources, out_shape, interp)
        for flush_right in (False, True):
            outs = [fenced(np.zeros_like(out), flush_right) for out in expected]
            fenced_grid = SparseMaps(*(fenced(part, flush_right) for part in grid))
            draw(fenced_grid, [fenced(each, flush_right) for each in sources], outs, interp)
            assert np.array_equal(outs, expected)

    @pytest.mark.skipif(os.name != "posix", reason="fences are made with mprotect")
    @seeded
    @given(generators, map_makers, source_shapes, out_shapes, out_shapes)
    def test_no_read_strays_while_stitching(
        self, dtype, interp, planes, rng, make_maps, source_shape, out_shape, luma_shape
    ):
        grid = wild_grid(rng, make_maps, out_shape, source_shape)
        source, luma = (random_plane(rng, shape, dtype) for shape in (source_shape, luma_shape))
        meshes = wild_meshes(rng, source_shape)

        def stitched(guard):
            outs = [guard(np.zeros(out_shape, dtype)) for _ in range(planes)]
            nodes = guard(meshes.nodes.reshape(1, -1)).reshape(meshes.nodes.shape)
            corrections = PlaneCorrections(meshes._replace(nodes=nodes), 16, 235, guard(luma))
            options = SamplingOptions(16, 255, interp)
            sample(
                SparseMaps(*map(guard, grid)), [guard(source)] * planes, outs, options, corrections
            )
            return outs

        for flush_right in (False, True):
            assert np.array_equal(
                stitched(partial(fenced, flush_right=flush_right)), stitched(np.copy)
            )

    @seeded
    @given(generators, source_shapes, out_shapes, paddings, paddings)
    def test_strides_change_nothing(
        self, dtype, interp, planes, rng, source_shape, out_shape, source_padding, out_padding
    ):
        height, width = source_shape
        grid = wild_grid(rng, smooth_maps, out_shape, source_shape)
        padded = random_plane(rng, (planes, height, width + source_padding), dtype)[..., :width]
        padded.flags.writeable = False
        border = (0, 0), (out_padding, out_padding), (out_padding, out_padding)
        for sources in (padded, padded[:, ::-1], padded[..., ::-1]):
            expected = warp(grid, list(sources.copy()), out_shape, interp)
            canvas = np.pad(np.zeros_like(expected), border, constant_values=CANARY)
            outs = canvas[:, out_padding:, out_padding:][:, : out_shape[0], : out_shape[1]]
            draw(grid, list(sources), list(outs), interp)
            assert np.array_equal(canvas, np.pad(expected, border, constant_values=CANARY))

    def test_a_flat_picture_stays_exactly_flat(self, dtype, interp, planes):
        grid = exact_grid(*smooth_maps(np.random.default_rng(1), (64, 64), (40, 40)))
        for level in (0, 1, 16, 128, np.iinfo(dtype).max):
            sources = [np.full((40, 40), level, dtype)] * planes
            assert (np.array(warp(grid, sources, (64, 64), interp)) == level).all()

    @pytest.mark.parametrize("shape", [(4, 4), (17, 33), (4, 32766)])
    def test_identity(self, dtype, interp, planes, shape):
        source = random_plane(np.random.default_rng(0), shape, dtype)
        out = warp(exact_grid(*identity_maps(shape)), [source] * planes, shape, interp)[-1]
        assert np.array_equal(out[:-1, :-1], source[:-1, :-1])
        # The last row and column are read a step of the weights, or of float32, short.
        assert cv2.absdiff(out, source).max() <= 1 + np.iinfo(dtype).max * (
            2**-13 + max(shape) / 2**22
        )


@pytest.mark.skipif(os.name != "posix", reason="fences are made with mprotect")
class TestTracingOnEveryPath:
    @seeded
    @given(generators, out_shapes, st.sampled_from(["dual-fisheye", "fisheye", "equirect", "eac"]))
    def test_no_ray_makes_a_read_or_write_stray(self, rng, shape, layout):
        mapper = RayMapper(
            Camera(layout, default_lenses(layout, (96, 64))), np.eye(3), Plane((96, 64))
        )
        if layout == "fisheye":  # so that both of its tables are read, and they end at a fence
            mapper._records["has_polynomial"], mapper._records["tangential"] = False, 0.01
            mapper._records = fenced(mapper._records.view(np.uint8), True).view(
                mapper._records.dtype
            )
        lines = rng.choice([1, shape[0]])
        across = np.float32([hostile_maps(rng, (lines, shape[1]), (2, 2))[0] for _ in range(3)])
        rays = Rays(across, np.float32(rng.normal(size=(3, shape[0]))))
        expected = mapper.fill(rays, mapper.empty_maps(shape))
        for flush_right in (False, True):
            maps = fenced(np.zeros_like(expected), flush_right)
            mapper.fill(Rays(*(fenced(part, flush_right) for part in rays)), maps)
            assert np.array_equal(maps, expected, equal_nan=True)

    @seeded
    @given(generators, out_shapes, st.sampled_from([1, 3]))
    def test_classifying_reads_only_the_lattice(self, rng, shape, pairs):
        rows, columns = cells_in(shape)
        maps = smooth_maps(rng, (4 * rows + 1, 4 * columns + 1), (50, 50))
        lattice, expected = np.float32((maps * pairs)[:5]), np.empty((rows, columns), np.int32)
        classify_cells(lattice, expected)
        for flush_right in (False, True):
            cell_types = fenced(np.full_like(expected, 99), flush_right)
            classify_cells(fenced(lattice, flush_right), cell_types)
            assert np.array_equal(cell_types, expected)

    @seeded
    @given(generators, out_shapes, st.sampled_from([(), (3,)]))
    def test_the_general_seam_stays_in_its_picture(self, rng, shape, channels):
        weights = np.float32(rng.random(shape) < 0.5) * 0.4
        weights[-1, -1] = 0.4
        tiles = cut_seam_tiles(Maps(*np.zeros((4, *shape), np.float32), weights), 0)
        source = np.full((2, 2, *channels), 200, np.uint8)
        for flush_right in (False, True):
            rows = fenced(
                np.full((*shape, *channels), 100, np.uint8).reshape(shape[0], -1), flush_right
            )
            out = rows.reshape(*shape, *channels)
            SeamBlender([tiles], SamplingOptions(0, None, "linear")).blend(source, out)
            assert (out.T == np.where(weights, 140, 100).T).all()


def older_paths():
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return []
    features = llvm.get_host_cpu_features()
    return ["haswell"] * features["avx512f"] + ["generic"] * features["avx2"]


@pytest.mark.parametrize("cpu", older_paths())
@pytest.mark.slow
def test_other_paths(cpu):
    # With no features given, numba uses only those of the named CPU, as it would on a real one.
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "OnEveryPath"]
    result = subprocess.run(
        command, env=os.environ | target, cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_ten_bits_do_not_overshoot():
    source = np.uint16([[0, 0, 1023, 1023, 1023, 0]] * 6)
    grid, out = exact_grid(*np.full((2, 1, 1), 2.3)), np.empty((1, 1), np.uint16)
    sample(grid, [source], [out], SamplingOptions(0, 1023, "cubic"))
    assert out == 1023


def test_many_strips_from_many_threads():
    rng, shape = np.random.default_rng(0), (703, 1101)
    map_x, map_y = identity_maps(shape)
    maps = map_x * 0.4 + np.sin(map_y / 9), map_y * 0.6 + map_x * 0.05
    grid = exact_grid(*maps)
    sources = [random_plane(rng, (500, 500), np.uint8) for _ in range(4)]
    with ThreadPoolExecutor(len(sources)) as pool:
        outs = pool.map(lambda source: warp(grid, [source], shape, "linear")[0], sources)
        for source, out in zip(sources, outs, strict=True):
            assert_close(out, remapped(source, maps, "linear")[0])


GRID = exact_grid(*np.zeros((2, 4, 6)))
SOURCE = np.zeros((8, 10), np.uint8)
OUT = np.zeros((4, 6), np.uint8)


@pytest.mark.parametrize(
    ("grid", "sources", "out", "message"),
    [
        (GRID, [SOURCE[:1]], OUT, "cannot have the shape"),
        (GRID, [SOURCE.astype(np.uint16)], OUT, "all must be uint8"),
        (GRID, [SOURCE, SOURCE], OUT, "each source needs an output"),
        (GRID, [SOURCE], np.zeros((4, 17), np.uint8), "the grid's shape"),
        (GRID, [SOURCE], np.broadcast_to(OUT, OUT.shape), "writable"),
        (GRID, [SOURCE], np.asfortranarray(OUT), "no gaps"),
        (GRID._replace(cell_types=GRID.cell_types + 1), [SOURCE], OUT, "belong together"),
        (GRID._replace(nodes=GRID.nodes[:, 1:]), [SOURCE], OUT, "belong together"),
        (GRID._replace(tiles=GRID.tiles[:1]), [SOURCE], OUT, "belong together"),
    ],
)
def test_refuses_what_would_be_unsafe(grid, sources, out, message):
    with pytest.raises(ValueError, match=message):
        draw(grid, sources, [out], "linear")
