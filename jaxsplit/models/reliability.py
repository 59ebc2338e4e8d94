"""Structural reliability problems, in which failure is g < 0.

They come from the otbenchmark set; the probabilities are recomputed by quadrature.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..base import checks
from ..base.types import Tree
from ..inputs import LogNormal, Normal, TruncatedNormal
from ..processes.problems import Exceedance
from .model import Model

_PLANE = Normal(shape=2)


def _failure(g: Callable[[Array], Array], inputs: Tree, p: float) -> Model:
    return Model(Exceedance(g, inputs, 0.0, event="<"), p)


def linear(d: int = 2, beta: float = 6.0) -> Model:
    """A half-space, `beta` standard deviations from the origin in `d` dimensions.

    Args:
        d: The number of standard normal inputs.
        beta: The distance of the half-space from the origin.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.linear().p:.3g}")
        9.87e-10
    """
    d = checks.integer("d", d)
    beta = checks.scalar("beta", beta)
    p = math.erfc(beta / math.sqrt(2)) / 2
    return _failure(lambda x: beta - x.sum() / math.sqrt(d), Normal(shape=d), p)


def four_branch() -> Model:
    """A series system with four failure regions.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.four_branch().p:.3g}")
        0.00222
    """

    def g(x: Array) -> Array:
        along = jnp.abs(x[0] + x[1])
        across = jnp.abs(x[0] - x[1])
        return jnp.minimum(3 + 0.1 * across**2 - along / math.sqrt(2), 7 / math.sqrt(2) - across)

    return _failure(g, _PLANE, 2.222795e-3)


def rp8() -> Model:
    """A linear limit state in six lognormal inputs.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.rp8().p:.3g}")
        0.00079
    """
    inputs = LogNormal.from_moments([120, 120, 120, 120, 50, 40], [12, 12, 12, 12, 10, 8])
    return _failure(
        lambda x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5], inputs, 7.89794e-4
    )


def rp25() -> Model:
    """A parallel system whose failure region is a narrow wedge.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.rp25().p:.3g}")
        4.15e-05
    """
    return _failure(
        lambda x: jnp.maximum(x[0] ** 2 - 8 * x[1] + 16, 32 - 16 * x[0] + x[1]), _PLANE, 4.148566e-5
    )


def rp31() -> Model:
    """A narrow quartic channel.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.rp31().p:.3g}")
        0.00323
    """
    return _failure(lambda x: 2 - x[1] + 256 * x[0] ** 4, _PLANE, 3.226681e-3)


def rp53() -> Model:
    """A wavy boundary with several design points.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.rp53().p:.3g}")
        0.0313
    """
    return _failure(
        lambda x: jnp.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
        Normal([1.5, 2.5]),
        3.132049e-2,
    )


def rp77() -> Model:
    """A limit state that jumps.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.rp77().p:.3g}")
        2.69e-07
    """
    return _failure(
        lambda x: jnp.where(x[2] <= 5, x[0] - x[1] - x[2], x[2] - x[1]),
        Normal([10, 0, 4], [0.5, 1, 1]),
        2.690844e-7,
    )


def rp110() -> Model:
    """Two failure regions, of which the score at first favours the less likely.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.rp110().p:.3g}")
        3.2e-05
    """

    def g(x: Array) -> Array:
        first = jnp.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0])
        return jnp.minimum(first, jnp.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]))

    return _failure(g, _PLANE, 3.195788e-5)


def rp111() -> Model:
    """Four symmetric failure regions, bounded by hyperbolas.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.rp111().p:.3g}")
        8.04e-07
    """
    return _failure(lambda x: 12.5 - jnp.abs(x[0] * x[1]), _PLANE, 8.035086e-7)


def lipschitz_example() -> Model:
    """The example of Bernard et al., section 5, whose score has the Lipschitz constant 1.61.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.lipschitz_example().p:.3g}")
        0.00208
    """

    def g(x: Array) -> Array:
        return 0.8 * x - 0.3 + jnp.exp(-11.534 * x**1.95) + jnp.exp(-2 * (x - 0.9) ** 2)

    return Model(Exceedance(g, TruncatedNormal(0.2, 0.2, 0.0, 1.0), 1.3, event=">"), 2.080932e-3)
