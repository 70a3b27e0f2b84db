"""For a test that compiles much and runs little, in a file whose other tests need fast code."""

import contextlib
import os

import jax


@contextlib.contextmanager
def unoptimised():
    """Compile without LLVM's optimisations, unless JAXIV_TEST_ALL is set. It also serves as a decorator."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not os.environ.get("JAXIV_TEST_ALL"))
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
