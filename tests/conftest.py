import os

import jax
import matplotlib
import pytest
from hypothesis import settings

import jaxiv

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")
if not os.environ.get("JAXIV_TEST_PLAIN"):  # set it to test without the process-wide XLA flag
    jaxiv.configure_cpu()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows with each compilation by XLA, in any thread."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """Each executable maps memory, and the system limits how many maps a process has."""
    yield
    from jaxiv.engine import devices

    devices._compile.cache_clear()
    jax.clear_caches()
