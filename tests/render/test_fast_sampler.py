"""The fast sampler against `cv2.remap`, on every instruction path that this CPU can run.

numba settles on its target when it is imported, so the tests in `TestOnEveryPath` run here on
the best path, and again in a child process for each of the others.
"""

import ctypes
import itertools
import mmap
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fishstream.render.fast import FastSampler, beats_opencv, cpu, instruction_path, tables
from fishstream.render.fast.compiling import compile_for

ROOT = Path(__file__).parents[2]
TOLERANCE = 2
UNSEEN = -16384
CANARY = 0xA5

# Best first. A CPU that runs one path runs those after it.
CPU_NAMES = {"avx512-vbmi": "icelake-server", "avx2": "haswell", "portable": "generic"}
RUNNABLE_PATHS = list(CPU_NAMES)[list(CPU_NAMES).index(instruction_path()) :]

seeded = settings(max_examples=200, derandomize=True, database=None, deadline=None)
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
fills = st.integers(0, 255)
paddings = st.integers(0, 70)
# Sides below, at and just above a window, and ones with room for many.
source_sides = st.one_of(st.integers(1, 18), st.integers(16, 120))
source_shapes = st.tuples(source_sides, source_sides)
out_shapes = st.tuples(st.integers(1, 50), st.integers(1, 200))


def random_plane(rng, shape):
    """Noise, half of it pure black or white, where an error in position shows most."""
    return rng.integers(-128, 384, shape).clip(0, 255).astype(np.uint8)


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


def assert_matches_opencv(out, source, maps, fill):
    # What OpenCV makes of a position that no integer can hold depends on the platform.
    map_x, map_y = (np.where(abs(values) < 2**15, values, np.float32(UNSEEN)) for values in maps)
    expected = cv2.remap(
        np.ascontiguousarray(source),
        map_x,
        map_y,
        cv2.INTER_LINEAR,
        borderMode=cv2.BORDER_CONSTANT,
        borderValue=fill,
    )
    assert abs(out.astype(int) - expected).max() <= TOLERANCE


def warp(source, maps, fill=0):
    out = np.full(maps[0].shape, CANARY, np.uint8)
    FastSampler(*maps, source.shape, fill)(source, out)
    return out


def identity_maps(shape):
    map_y, map_x = np.indices(shape, np.float32)
    return map_x, map_y


def fenced_plane(shape, flush_right):
    """A plane whose every row lies against a page that kills the process if it is touched."""
    height, width = shape
    pages = np.frombuffer(mmap.mmap(-1, (2 * height + 1) * mmap.PAGESIZE), np.uint8)
    pages = pages.reshape(-1, mmap.PAGESIZE)
    mprotect = ctypes.CDLL(None).mprotect
    mprotect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    no_access = 0
    for fence in pages[::2]:
        assert mprotect(fence.ctypes.data, mmap.PAGESIZE, no_access) == 0
    return pages[1::2, -width:] if flush_right else pages[1::2, :width]


def run_python(*arguments, **variables):
    inherited = {name: value for name, value in os.environ.items() if "NUMBA_CPU" not in name}
    command = [sys.executable, *arguments]
    result = subprocess.run(
        command, env=inherited | variables, cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.strip()


def path_chosen_with(**variables):
    script = "from fishstream.render.fast import instruction_path; print(instruction_path())"
    return run_python("-c", script, **variables)


class TestOnEveryPath:
    @seeded
    @given(generators, map_makers, source_shapes, out_shapes, fills)
    def test_matches_opencv(self, rng, make_maps, source_shape, out_shape, fill):
        source = random_plane(rng, source_shape)
        maps = make_maps(rng, out_shape, source_shape)
        assert_matches_opencv(warp(source, maps, fill), source, maps, fill)

    @seeded
    @given(generators, map_makers, source_shapes, out_shapes, paddings, paddings)
    def test_strides_change_nothing(
        self, rng, make_maps, source_shape, out_shape, source_padding, out_padding
    ):
        height, width = source_shape
        sampler = FastSampler(*make_maps(rng, out_shape, source_shape), source_shape, 16)
        padded = random_plane(rng, (height, width + source_padding))[:, :width]
        padded.flags.writeable = False
        for source in (padded, padded[::-1]):
            compact_out = np.empty(out_shape, np.uint8)
            sampler(source.copy(), compact_out)
            canvas = np.pad(np.zeros(out_shape, np.uint8), out_padding, constant_values=CANARY)
            rectangle = canvas[out_padding:, out_padding:][: out_shape[0], : out_shape[1]]
            sampler(source, rectangle)
            assert np.array_equal(canvas, np.pad(compact_out, out_padding, constant_values=CANARY))

    if os.name == "posix":

        @seeded
        @given(generators, map_makers, source_shapes, out_shapes)
        def test_no_read_or_write_strays(self, rng, make_maps, source_shape, out_shape):
            maps = make_maps(rng, out_shape, source_shape)
            sampler = FastSampler(*maps, source_shape, 128)
            for flush_right in (False, True):
                source = fenced_plane(source_shape, flush_right)
                source[:] = random_plane(rng, source_shape)
                out = fenced_plane(out_shape, flush_right)
                sampler(source, out)
                assert_matches_opencv(out, source, maps, 128)

    @pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (16, 16), (17, 17), (67, 131)])
    def test_identity_is_exact(self, shape):
        source = random_plane(np.random.default_rng(0), shape)
        assert np.array_equal(warp(source, identity_maps(shape)), source)

    @pytest.mark.parametrize("nudge", [-1e-4, 1e-4])
    def test_worst_rounding_of_positions(self, nudge):
        # Every pattern of black and white taps, at every position half way between table steps.
        steps = (np.arange(tables.FRACTION_ONE) + 0.5) / tables.FRACTION_ONE + nudge
        maps = np.meshgrid(steps.astype(np.float32), steps.astype(np.float32))
        for taps in itertools.product([0, 255], repeat=4):
            source = np.zeros((16, 16), np.uint8)
            source[:2, :2] = np.reshape(taps, (2, 2))
            assert_matches_opencv(warp(source, maps), source, maps, 0)

    @pytest.mark.parametrize("level", [0, 1, 16, 128, 254, 255])
    def test_flat_picture_stays_flat(self, level):
        maps = smooth_maps(np.random.default_rng(level), (64, 64), (90, 90))
        assert (warp(np.full((90, 90), level, np.uint8), maps, fill=level) == level).all()

    @pytest.mark.parametrize("position", [np.nan, np.inf, -np.inf, UNSEEN, 1e30])
    def test_unseen_pixels_get_the_fill(self, position):
        map_x, map_y = identity_maps((32, 32))
        map_x[:, :11] = position
        map_y[:11] = position
        expected = np.full((32, 32), 16)
        expected[11:, 11:] = 200
        assert np.array_equal(warp(np.full((32, 32), 200, np.uint8), (map_x, map_y), 16), expected)

    def test_widest_source(self):
        source = random_plane(np.random.default_rng(0), (20, tables.MAX_SOURCE_SIDE))
        map_x, map_y = identity_maps((20, 64))
        map_x += tables.MAX_SOURCE_SIDE - 64
        assert np.array_equal(warp(source, (map_x, map_y)), source[:, -64:])

    def test_many_strips_from_many_threads(self):
        rng = np.random.default_rng(0)
        map_x, map_y = identity_maps((1003, 1501))
        maps = (map_x * 0.4 + np.sin(map_y / 9), map_y * 0.6 - map_x * 0.05)
        sampler = FastSampler(*maps, (600, 600), 16)
        sources = [random_plane(rng, (600, 600)) for _ in range(6)]
        outs = [np.empty(map_x.shape, np.uint8) for _ in sources]
        with ThreadPoolExecutor(len(sources)) as pool:
            list(pool.map(sampler, sources, outs))
        for source, out in zip(sources, outs, strict=True):
            assert_matches_opencv(out, source, maps, 16)


@pytest.mark.parametrize("path", RUNNABLE_PATHS[1:])
def test_other_paths(path):
    # With no features given, numba uses only those of the named CPU, as it would on a real one.
    target = {"NUMBA_CPU_NAME": CPU_NAMES[path], "NUMBA_CPU_FEATURES": ""}
    assert path_chosen_with(**target) == path
    run_python("-m", "pytest", "-q", f"{__file__}::{TestOnEveryPath.__name__}", **target)


@pytest.mark.parametrize("path", RUNNABLE_PATHS)
def test_cpu_name_alone_selects_the_path(path):
    assert path_chosen_with(NUMBA_CPU_NAME=CPU_NAMES[path]) == path


@pytest.mark.parametrize(
    "variables",
    [
        {"NUMBA_CPU_NAME": "no-such-cpu"},
        {"NUMBA_CPU_FEATURES": "-avx2"},
    ],
)
def test_portable_when_in_doubt(variables):
    assert path_chosen_with(**variables) == "portable"


def test_compiles_where_nothing_can_be_cached():
    # numba refuses to cache a function with no file just as it does one with no writable folder.
    namespace = {}
    exec("def double(number): return 2 * number", namespace)
    assert compile_for((numba.intp,), namespace["double"])(21) == 42


def test_no_claim_to_speed_on_unmeasured_architectures(monkeypatch):
    monkeypatch.setattr(cpu.platform, "machine", lambda: "riscv64")
    assert not beats_opencv()


@pytest.mark.parametrize(
    ("scale", "shift", "kind"),
    [
        (0.1, 0, tables.WINDOWED),
        (2, 0, tables.WINDOWED),
        (3, 0, tables.SCATTERED),
        (1, -0.5, tables.EDGE),
        (1, UNSEEN, tables.UNSEEN),
    ],
)
def test_blocks_take_the_cheapest_kind(scale, shift, kind):
    map_x, map_y = (values * scale + shift for values in identity_maps((8, 8)))
    assert tables.build_table(map_x, map_y, (40, 40)).headers[0, 0, tables.KIND] == kind


def test_generated_maps_reach_every_kind_of_block():
    rng = np.random.default_rng(0)
    kinds = set()
    for _ in range(30):
        table = tables.build_table(*smooth_maps(rng, (40, 100), (80, 80)), (80, 80))
        kinds.update(table.headers[..., tables.KIND].flat)
    assert kinds == {tables.UNSEEN, tables.WINDOWED, tables.SCATTERED, tables.EDGE}


def test_keeps_no_reference_to_the_maps():
    map_x = np.zeros((16, 16), np.float32)
    reference = weakref.ref(map_x)
    sampler = FastSampler(map_x, map_x, (4, 4), 0)
    del map_x
    sampler(np.zeros((4, 4), np.uint8), np.empty((16, 16), np.uint8))
    assert reference() is None


def test_maps_may_be_read_only_views():
    source = random_plane(np.random.default_rng(0), (24, 40))
    map_x, map_y = (values.T for values in identity_maps(source.shape))
    map_x.flags.writeable = False
    assert np.array_equal(warp(source, (map_x, map_y)), source.T)


GOOD_MAP = np.zeros((4, 6), np.float32)
GOOD_SOURCE = np.zeros((8, 10), np.uint8)
GOOD_OUT = np.zeros((4, 6), np.uint8)


@pytest.mark.parametrize(
    ("map_x", "map_y", "source_shape", "fill", "message"),
    [
        (GOOD_MAP.astype(np.float64), GOOD_MAP, (8, 10), 0, "float32"),
        (GOOD_MAP, GOOD_MAP.T, (8, 10), 0, "alike"),
        (GOOD_MAP[0], GOOD_MAP[0], (8, 10), 0, "2-D"),
        (GOOD_MAP[:0], GOOD_MAP[:0], (8, 10), 0, "empty"),
        (GOOD_MAP, GOOD_MAP, (0, 10), 0, "source sides"),
        (GOOD_MAP, GOOD_MAP, (8, 2**15), 0, "source sides"),
        (GOOD_MAP, GOOD_MAP, (8, 10), 256, "fill"),
    ],
)
def test_refuses_bad_settings(map_x, map_y, source_shape, fill, message):
    with pytest.raises(ValueError, match=message):
        FastSampler(map_x, map_y, source_shape, fill)


@pytest.mark.parametrize(
    ("source", "out", "message"),
    [
        (GOOD_SOURCE[1:], GOOD_OUT, "source must have shape"),
        (GOOD_SOURCE[..., None], GOOD_OUT, "source must have shape"),
        (GOOD_SOURCE.astype(np.uint16), GOOD_OUT, "source must be uint8"),
        (GOOD_SOURCE[:, ::-1], GOOD_OUT, "source must have a column stride"),
        (GOOD_SOURCE, GOOD_OUT[:, 1:], "out must have shape"),
        (GOOD_SOURCE, GOOD_OUT.astype(np.int8), "out must be uint8"),
        (GOOD_SOURCE, np.asfortranarray(GOOD_OUT), "out must have a column stride"),
        (GOOD_SOURCE, np.broadcast_to(GOOD_OUT, GOOD_OUT.shape), "read-only"),
    ],
)
def test_refuses_bad_planes(source, out, message):
    sampler = FastSampler(GOOD_MAP, GOOD_MAP, GOOD_SOURCE.shape, 0)
    with pytest.raises(ValueError, match=message):
        sampler(source, out)
