"""Chooses the instruction path from what numba compiles for."""

import functools
import platform
import re

from llvmlite import binding as llvm
from numba import config

AVX512_VBMI = "avx512-vbmi"
AVX2 = "avx2"
PORTABLE = "portable"

# Best first, each with an instruction that marks it out in the assembly of the probe.
_TELLTALES = {
    AVX512_VBMI: r"vpermb\s.*zmm",
    AVX2: r"vpaddb\s.*[yz]mm",
}

# Plain IR, which compiles for any CPU, unlike the intrinsics that the paths use.
_SCRAMBLED_LANES = ", ".join(f"i32 {lane * 37 % 64}" for lane in range(64))
_PROBE = f"""
define <64 x i8> @probe(<64 x i8> %a, <64 x i8> %b) {{
    %sum = add <64 x i8> %a, %b
    %mixed = shufflevector <64 x i8> %sum, <64 x i8> poison, <64 x i32> <{_SCRAMBLED_LANES}>
    ret <64 x i8> %mixed
}}
"""


@functools.cache
def instruction_path() -> str:
    """The path in use: "avx512-vbmi", "avx2" or "portable". `NUMBA_CPU_NAME` can lower it."""
    if not _is_x86_64():
        return PORTABLE
    try:
        from numba.core.registry import cpu_target

        triple, cpu_name, features = cpu_target.target_context.codegen().magic_tuple()
    except (ImportError, AttributeError, TypeError, ValueError):
        return PORTABLE  # numba's private parts have changed, and this path suits any target
    usable = _paths_for(triple, cpu_name, features)
    if config.CPU_NAME is not None and config.CPU_FEATURES is None:
        # Given a name alone, numba keeps all of the host's features, so apply the name's limits
        # here. LLVM aborts on a name it does not know unless it is told that the CPU is 64-bit.
        usable &= _paths_for(triple, cpu_name, "+64bit,+sse2")
    return next((path for path in _TELLTALES if path in usable), PORTABLE)


def beats_opencv() -> bool:
    """Whether the path in use is known to be faster than `cv2.remap`."""
    # All three paths win on x86-64. No other architecture has been measured.
    return _is_x86_64()


def _is_x86_64() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")


def _paths_for(triple: str, cpu_name: str, features: str) -> set[str]:
    """The vector paths that a target allows.

    A CPU name implies features that LLVM has no call to list, so compile a probe and look.
    """
    target = llvm.Target.from_triple(triple)
    machine = target.create_target_machine(cpu=cpu_name, features=features)
    assembly = machine.emit_assembly(llvm.parse_assembly(_PROBE))
    return {path for path, telltale in _TELLTALES.items() if re.search(telltale, assembly)}
