"""Process-wide settings. This module does not import JAX, which reads them when it starts."""

import functools
import glob
import importlib.metadata
import importlib.util
import os
import re

from jaxiv.core.errors import InputError

EXTRA = "--xla_backend_extra_options="
# Below this size XLA compiles a whole loop into one function instead of dispatching its operations.
WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
# The hash is one long chain of dependent operations, so LLVM must keep several vectors of it in flight. With
# these it does in any loop, however costly, as far as that loop's length allows.
INTERLEAVE = "-force-target-max-vector-interleave"
IN_ANY_LOOP = {"-small-loop-cost": 1_000_000, "-force-target-num-vector-regs": 1024}
# Sums are cut to this length. Unrolling a longer loop, over trials, multiplies the time to compile.
UNROLL = "-unroll-full-max-count"
# From this jaxlib on, LLVM accepts those flags and ignores them. It still heeds one that forces the count,
# and a loop with fewer vectors than that stays scalar. The narrowest tile has two vectors of AVX-512.
FLAGS_IGNORED_SINCE = (0, 12, 1)
FORCED_INTERLEAVE = "-force-vector-interleave"
MOST_FORCED_ON_AVX512 = 2
DEVICE_FILES = ("/dev/nvidia*", "/dev/dxg", "/dev/kfd", "/dev/accel*", "/dev/vfio/[0-9]*")


def configure_cpu(*, cache: str | os.PathLike[str] | None = None, interleave: int = 4) -> None:
    """Turn on XLA settings that cannot be given per `jit`. Call it before JAX first computes anything.

    They apply to all JAX code in this process and its children. Flags that you set yourself are kept.
    Where JAX will use a GPU, none is set: they would reach the GPU's compiler too.

    Args:
        cache: A folder for JAX's compilation cache, so that later processes skip compilation.
        interleave: The most vectors that a compiled loop keeps in flight: 1, 2 or 4. From JAX 0.12.1 on,
            4 counts as 2 on a core with AVX-512.
    """
    if interleave not in (1, 2, 4):
        raise InputError(f"interleave must be 1, 2 or 4, got {interleave!r}")
    flags = os.environ.get("XLA_FLAGS", "")
    settings = {WHOLE_LOOPS: 100_000_000}
    if _jaxlib_version() < FLAGS_IGNORED_SINCE:
        settings |= {INTERLEAVE: int(interleave), **IN_ANY_LOOP, UNROLL: 16}
    elif _has_avx512() and "xla_cpu_max_isa=AVX2" not in flags:
        settings |= {FORCED_INTERLEAVE: min(int(interleave), MOST_FORCED_ON_AVX512)}
    else:
        settings |= {FORCED_INTERLEAVE: int(interleave)}
    missing = ",".join(f"{name}={value}" for name, value in settings.items() if name not in flags)
    if missing and not _finds_accelerator():
        if EXTRA in flags:
            flags = flags.replace(EXTRA, f"{EXTRA}{missing},", 1)
        else:
            flags = f"{flags} {EXTRA}{missing}"
        os.environ["XLA_FLAGS"] = flags.strip()
    if cache is not None:
        import jax

        jax.config.update("jax_compilation_cache_dir", os.fspath(cache))
        # Our programs compile sooner than JAX's default threshold for keeping one.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def share_gpus() -> None:
    """Have JAX take a GPU's memory as it needs it. By default the first process takes most of it at once."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def whole_loops() -> bool:
    """Whether a loop compiles to one function. Otherwise each of its operations costs a dispatch."""
    return WHOLE_LOOPS in os.environ.get("XLA_FLAGS", "")


def limits_unrolling() -> bool:
    """Whether LLVM leaves a loop over 32 trials to be vectorised. Otherwise it unrolls it into scalars."""
    return UNROLL in os.environ.get("XLA_FLAGS", "") and _jaxlib_version() < FLAGS_IGNORED_SINCE


@functools.cache
def _jaxlib_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", importlib.metadata.version("jaxlib"))))


def _has_avx512() -> bool:
    import numpy as np

    extensions = np.show_config(mode="dicts")["SIMD Extensions"]
    present = [*extensions.get("baseline", ()), *extensions.get("found", ())]
    return any(name.startswith(("AVX512", "X86_V4")) for name in present)


def _finds_accelerator() -> bool:
    """Whether JAX will use a GPU or a TPU. This does not start JAX, which would then read the flags."""
    if platforms := os.environ.get("JAX_PLATFORMS") or os.environ.get("JAX_PLATFORM_NAME"):
        return platforms.split(",")[0] != "cpu"
    plugin = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    return plugin and os.environ.get("CUDA_VISIBLE_DEVICES") != "" and any(map(glob.glob, DEVICE_FILES))
