"""A switch for the tests whose runs are shorter than their compilation."""

import contextlib
import os

import jax

OPTION = "jax_disable_most_optimizations"


@contextlib.contextmanager
def unoptimised():
    """Within it programs compile sooner and run more slowly, unless JAXIV_TEST_ALL is set."""
    before = jax.config.read(OPTION)
    jax.config.update(OPTION, not os.environ.get("JAXIV_TEST_ALL"))
    try:
        yield
    finally:
        jax.config.update(OPTION, before)
