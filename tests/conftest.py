import contextlib
import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time. Tiled kernels set their own level, and so are as users
# get them; the tests that start a process run with the defaults throughout.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["full", "factored"])
def form(request):
    return request.param


@pytest.fixture
def compilations():
    """A context in which every compilation is listed, by XLA or to machine code."""

    @contextlib.contextmanager
    def counting():
        seen = []

        def listen(event, seconds, **_):
            if event.endswith("backend_compile_duration"):
                seen.append(seconds)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return counting


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each executable holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
