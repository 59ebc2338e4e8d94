import jax
import matplotlib
import pytest

from jaxsplit.engine import platforms

matplotlib.use("Agg")


def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # Each compiles a program of its own.
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Thousands of compiled kernels would run into the system's limit on memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def unoptimised():
    """For modules of many small runs: programs compile four times faster, and run slower."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(platforms, "CPU", platforms.CPU._replace(optimise=False))
        yield
