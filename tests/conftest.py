import jax
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Thousands of compiled kernels would run into the system's limit on memory maps."""
    yield
    jax.clear_caches()
