"""Kernels still run, and are still kept on disk, where numba's private parts have changed."""

import os
import subprocess
import sys

import numba
import pytest

from fishstream.system import kernel_cache
from fishstream.system.compiling import compiled, private_options

PROGRAM = """
import numba.core.caching, numba.core.cpu, numba.core.registry, numba.core.runtime
{change}
from fishstream.system.compiling import compiled

@compiled
def doubled(value):
    return 2 * value

print(doubled(21), sum(doubled.stats.cache_hits.values()))
"""
CHANGES = {
    "the cache is renamed": "del numba.core.caching.FunctionCache",
    "the runtime starts another way": "numba.core.runtime.rtsys = None",
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_the_public_cache_takes_over(tmp_path, change):
    # numba's own modules keep what they have imported, so only ours meet the change.
    prelude = "numba.core.registry.cpu_target.target_context.refresh()\n" + CHANGES[change]
    script = tmp_path / "kernel.py"
    script.write_text(PROGRAM.format(change=prelude))
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.check_output([sys.executable, script], env=environment) for _ in range(2)]
    assert [run.split() for run in runs] == [[b"42", b"0"], [b"42", b"1"]]


def test_an_option_that_numba_lacks_is_left_out():
    assert private_options(_nrt=False, no_such_option=True) == {"_nrt": False}


def test_compiling_is_announced_once_for_an_installation(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    caplog.set_level("INFO", "fishstream")
    monkeypatch.setattr(kernel_cache.log, "handlers", [caplog.handler])
    monkeypatch.setattr(kernel_cache.log, "propagate", False)
    for function in (lambda x: x + 1, lambda x: 2 * x):
        kernel_cache._announce_compiling.cache_clear()  # as in a new process
        assert compiled(function)(1) == 2
    assert caplog.text.count("compiling for this CPU") == 1
