import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplit.backend.linearity import is_affine
from jaxsplit.backend.tracing import trace_score

pytestmark = pytest.mark.quick
WEIGHTS = np.array([1, 0, 3])
TABLE = jnp.array([0, 1, 1, 2])
AFFINE = [
    jnp.sum,
    lambda x: 2 * x[0] - x[2] + 5,
    lambda x: (WEIGHTS * x).sum() / 7,
    lambda x: WEIGHTS @ x,
    lambda x: x[np.array([0, 2])].sum(),
    jax.jit(lambda x: -x[1]),
]
OTHERS = [
    jnp.max,
    lambda x: x[0] * x[1],
    lambda x: x @ x,
    lambda x: x[0] // 2,
    lambda x: 1 / x[0],
    lambda x: TABLE[x[0]],
    lambda x: (x[0] / 3).astype(int),
    jax.jit(lambda x: abs(x[1])),
]


@pytest.mark.parametrize("score", AFFINE + OTHERS)
def test_only_a_score_with_one_slope_is_affine(score):
    traced = trace_score(score, jax.ShapeDtypeStruct((3,), jnp.int32))
    assert is_affine(*traced.as_written) == (score in AFFINE)
