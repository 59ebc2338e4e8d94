import contextlib
import gc
import itertools
import os
import shutil
import signal
import tempfile
import time
import zlib

import jax
import matplotlib
import pytest
from matplotlib import pyplot

from jaxsplit.base import platforms

matplotlib.use("Agg")
STARTED = pytest.StashKey[float]()
CACHE = "JAX_COMPILATION_CACHE_DIR"


def pytest_addoption(parser):
    parser.addoption(
        "--minutes", type=float, help="skip the tests that have not ended after so many minutes"
    )
    parser.addoption("--turn", help="any text, such as a commit, that picks the first file to run")


def start_with_one_thread():
    """Workers have a core each, and XLA's threads would only contend for it. Its code is the same,
    and a child process gets the usual number."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PJRT_NPROC", "1")
        if jax.__version_info__ < (0, 11):  # Later releases have the one generator.
            use_the_quicker_generator(patch)
        jax.jit(lambda: 0)()


def use_the_quicker_generator(patch):
    """XLA's older code generator compiles in half the time, so it serves the many small programs
    of the tests themselves. A plain call's programs keep the options that they have for users."""
    option = "xla_cpu_use_fusion_emitters"
    flags = f"--{option}=false --xla_cpu_parallel_codegen_split_count=1"
    patch.setenv("XLA_FLAGS", flags, prepend=" ")
    usual = platforms.compiler_options

    def compiler_options(*arguments, **keywords):
        options = usual(*arguments, **keywords)
        return {option: True} | options if platforms.platform() == "cpu" else options

    platforms.compiler_options = compiler_options


def pytest_configure(config):
    config.stash[STARTED] = time.monotonic()
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(config, "workerinput"):
        start_with_one_thread()
    # Compiling is most of a test, so all files, workers and child processes share their programs.
    if CACHE not in os.environ:
        os.environ[CACHE] = folder = tempfile.mkdtemp(prefix="jaxsplit-programs-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    jax.config.update("jax_compilation_cache_dir", os.environ[CACHE])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@contextlib.contextmanager
def cut_at_the_deadline(item):
    """A test that is running is cut too, since the longest take minutes on a slow machine."""
    minutes = item.config.getoption("minutes")
    if minutes is None:
        yield
        return

    def cut(*_):
        pytest.skip(f"cut by the deadline: {item.nodeid}")

    seconds_left = item.config.stash[STARTED] + 60 * minutes - time.monotonic()
    if seconds_left <= 0:
        cut()
    signal.signal(signal.SIGALRM, cut)
    # The alarm repeats, since Python drops an exception that is raised in a finaliser.
    signal.setitimer(signal.ITIMER_REAL, seconds_left, 10)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_setup(item):
    with cut_at_the_deadline(item):
        return (yield)


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_call(item):
    with cut_at_the_deadline(item):
        return (yield)


def pytest_collection_modifyitems(config, items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # Each compiles a program of its own.
            item.add_marker(pytest.mark.slow)
    if (turn := config.getoption("turn")) and items:
        files = [list(group) for _, group in itertools.groupby(items, lambda item: item.path)]
        first = zlib.crc32(turn.encode()) % len(files)
        items[:] = itertools.chain(*files[first:], *files[:first])


def pytest_collection_finish():
    """Tracing makes many objects, and each full collection would walk through every module too."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Thousands of compiled kernels would run into the system's limit on memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def close_figures():
    """Examples leave their figures open, and Matplotlib warns in whichever test opens the 21st."""
    yield
    pyplot.close("all")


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
    """For modules of many small runs, which test what is said or stored and not how it is run."""
    with quick_compiles():
        yield


@pytest.fixture
def unoptimised_test():
    """For one such test. The module's fixture would stay in force for the tests after it."""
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
