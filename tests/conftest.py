import contextlib
import gc
import os
from pathlib import Path

import jax
import pytest

from jaxekf.engine import dispatch
from jaxekf.engine.cuda import call

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["JAXEKF_CACHE"] = "off"  # the command must leave the user's folder alone
jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time. Tiled kernels set their own level, and so are as users
# get them. So is all in the tests that start a process or take `default_settings`.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(100_000)  # tracing makes millions of objects, and few of them are garbage
# CPython maps a piece of its stack whenever a call crosses the end of the last, and unmaps it on
# return, as tracing does thousands of times a second. A large first frame gets a piece with room.
pytest.Function.runtest.__code__ = pytest.Function.runtest.__code__.replace(co_stacksize=2**17)
MAPPINGS = Path("/proc/self/maps")

# These compile the most. `make test-long` runs them, and `make test` all the others.
LONG = (
    *("tests/analysis/", "tests/cli/", "tests/plots/", "tests/systems/", "tests/test_"),
    *(f"tests/engine/test_{name}.py" for name in ("reuse", "rewrites")),
    *(f"tests/filters/test_{name}.py" for name in ("continuous", "imm", "intervals", "spaces")),
    *(f"tests/studies/test_{name}.py" for name in ("honesty", "storage", "sweep")),
    *("tests/filters/test_particle.py", "gradient", "_lowers_for_cuda_", "_on_random_models"),
    *("test_steps_by_hand_equal_run", "test_padded_runs_equal_separate_ones[smooth]"),
    *("test_four_devices_give_the_same_runs", "test_a_million_runs_stay_under_a_gibibyte"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid for part in LONG):
            item.add_marker(pytest.mark.long)


def pytest_sessionfinish():
    gc.freeze()  # xdist would interrupt a worker that is still walking all of the kept traces


@pytest.fixture
def gpu(monkeypatch):
    """The engine must use its CUDA kernel. Gives the blocks of each function's latest launch."""
    if dispatch.platform_of(jax.devices()[0]) != "cuda":
        pytest.skip("there is no NVIDIA GPU")
    blocks, launch = {}, call.launch

    def noted(entry, count, *rest):
        blocks[entry.name] = count
        return launch(entry, count, *rest)

    monkeypatch.setattr(call, "launch", noted)
    monkeypatch.setattr(dispatch, "by_xla", lambda *_, **__: pytest.fail("it was left to XLA"))
    return blocks


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def default_settings():
    """With XLA's optimisations on, as users have them."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_enable_x64", True)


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
    """Each executable holds memory mappings, of which a process may have only so many.

    Until there are many, the next file can use what this one has traced and compiled.
    """
    yield
    if not MAPPINGS.exists() or MAPPINGS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
