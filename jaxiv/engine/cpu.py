"""Process-wide CPU settings. This module does not import JAX, which reads them when it starts."""

import os

EXTRA = "--xla_backend_extra_options="
# Below this size XLA compiles a whole loop into one function instead of dispatching its operations.
WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"


def configure_cpu(*, cache: str | os.PathLike[str] | None = None) -> None:
    """Turn on XLA settings that cannot be given per `jit`. Call it before JAX first computes anything.

    They apply to all JAX code in this process and its children. Flags that you set yourself are kept.

    Args:
        cache: A folder for JAX's compilation cache, so that later processes skip compilation.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if WHOLE_LOOPS not in flags:
        setting = f"{EXTRA}{WHOLE_LOOPS}=100000000"
        os.environ["XLA_FLAGS"] = (
            flags.replace(EXTRA, setting + ",", 1) if EXTRA in flags else f"{flags} {setting}".strip()
        )
    if cache is not None:
        use_cache(cache)


def use_cache(folder: str | os.PathLike[str]) -> None:
    import jax

    jax.config.update("jax_compilation_cache_dir", os.fspath(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)  # ours take less than its default
