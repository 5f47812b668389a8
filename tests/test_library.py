import os
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import ROOT, lettered_globe, read, write

import fishstream


def test_the_public_names():
    assert sorted(fishstream.__all__) == ["Dewarper", "FishstreamError", "convert"]
    assert all(callable(getattr(fishstream, name)) for name in fishstream.__all__)


def test_convert_and_dewarper_agree_with_the_command_line(cli, tmp_path):
    source = write(tmp_path / "in.png", lettered_globe())
    cli("convert", source, "-o", "cli.png", "--from", "equirect", "--yaw", 40, "--size", "64x48")
    options = {"layout": "equirect", "yaw": 40, "size": (64, 48)}
    fishstream.convert(source, tmp_path / "api.png", **options)
    assert (read("api.png") == read("cli.png")).all()
    dewarp = fishstream.Dewarper(**options, interp="cubic")  # which is what a still file gets
    assert (dewarp(lettered_globe()) == read("cli.png")).all()


@pytest.mark.parametrize(
    ("dtype", "channels"), [(np.uint8, ()), (np.uint8, (1,)), (np.uint16, (3,)), (np.float32, (4,))]
)
def test_frames_keep_their_type_and_may_change_size(dtype, channels):
    dewarp = fishstream.Dewarper(layout="dual-fisheye", fit=False, size=(50, 25))
    for height in (32, 101):
        out = dewarp(np.full((height, 2 * height, *channels), 77, dtype)[:, ::-1])
        assert (out.shape, out.dtype) == ((25, 50, *channels), dtype)
        assert np.allclose(out, 77)


def test_dewarpers_work_on_several_threads():
    def view(yaw):
        return fishstream.Dewarper(layout="equirect", yaw=yaw, size=(320, 320))(lettered_globe())

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(view, range(0, 80, 10)))
    assert np.array_equal(together, [view(yaw) for yaw in range(0, 80, 10)])


def test_mistakes_raise_the_one_error():
    with pytest.raises(fishstream.FishstreamError, match="did you mean lens_fov"):
        fishstream.Dewarper(lensfov=190)
    with pytest.raises(fishstream.FishstreamError, match="NoneType"):
        fishstream.Dewarper()(None)


def test_the_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    program = "from fishstream.profiles.files import *; print(built_in_profiles()['theta-s'])"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    found = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment)
    assert found.decode().startswith(str(tmp_path / "site"))
    assert (tmp_path / "site/fishstream/py.typed").exists()


@pytest.mark.parametrize("damage", ["no folder is writable", "the cache is damaged"])
@pytest.mark.slow
def test_kernels_run_without_a_usable_cache(tmp_path, damage):
    (tmp_path / "twice.py").write_text(
        "from fishstream.system.compiling import scalar_kernel\n"
        "@scalar_kernel\ndef twice(x):\n    return 2 * x\n"
        "print(twice(21), 'numba.np.arraymath' in __import__('sys').modules)\n"
    )
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def answer_and_whether_compiled():
        return subprocess.check_output(
            [sys.executable, tmp_path / "twice.py"], env=environment
        ).split()

    if damage == "no folder is writable":  # a file in the way stops even root
        (tmp_path / "__pycache__").touch()
        environment["HOME"] = environment["XDG_CACHE_HOME"] = str(tmp_path / "__pycache__")
    else:
        answer_and_whether_compiled()
        assert answer_and_whether_compiled() == [b"42", b"False"]
        next(tmp_path.rglob("*.nbc")).write_bytes(b"junk")
    assert answer_and_whether_compiled() == [b"42", b"True"]
