import contextlib
import os
import time

import jax
import matplotlib
import pytest

from jaxsplit.engine import platforms

matplotlib.use("Agg")
STARTED = pytest.StashKey[float]()


def pytest_addoption(parser):
    parser.addoption(
        "--minutes", type=float, help="skip the tests that have not begun after so many minutes"
    )


def pytest_configure(config):
    config.stash[STARTED] = time.monotonic()
    # XLA's older code generator compiles in a third of the time, and compiling is most of a test.
    # The quick tests keep the one that users get, and a JAX that lacks the flag would abort on it.
    if config.option.markexpr != "quick" and jax.__version_info__ < (0, 11):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"


def pytest_runtest_setup(item):
    minutes = item.config.getoption("minutes")
    if minutes is not None and time.monotonic() - item.config.stash[STARTED] > 60 * minutes:
        pytest.skip("the time allowed by --minutes is spent")


def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # Each compiles a program of its own.
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Thousands of compiled kernels would run into the system's limit on memory maps."""
    yield
    jax.clear_caches()


@contextlib.contextmanager
def quick_compiles():
    """Programs compile four times faster, and run slower."""
    jax.config.update("jax_disable_most_optimizations", True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(platforms, "CPU", platforms.CPU._replace(optimise=False))
        yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module")
def unoptimised():
    """For modules of many small runs."""
    with quick_compiles():
        yield


@pytest.fixture(autouse=True)
def unoptimised_examples(request):
    with (
        quick_compiles()
        if isinstance(request.node, pytest.DoctestItem)
        else contextlib.nullcontext()
    ):
        yield
