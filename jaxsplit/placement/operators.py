"""The analysis of partitioned thresholds (sections 2, 3 and 6), as differentiable functions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..base import checks
from ..base.records import Record, evolve, set_fields
from ..base.types import Floats, Real
from .stages import Advice, Stages, advise, as_splits

UnitCost = Callable[[Array], Any]


class Variance(NamedTuple):
    """The two sums of equation 11."""

    shape: Array
    position: Array

    @property
    def total(self) -> Array:
        return self.shape + self.position


def _one(g: Array) -> Array:
    return jnp.ones_like(g)


def _mean(mu: Array, values: Floats) -> Array:
    return jnp.sum(mu * values)


class Operators(Record):
    """The chances of going from each subset of a threshold to each subset of the next.

    Lists of figures run over the thresholds from 0, the start, so `gamma[k]` is gamma_k.
    `unit_cost(g)` is the cost of a particle whose chance of the next threshold is g.

    Args:
        transitions: P_1, ..., P_(M+1). The first is the vector gamma_1, the last the vector f_M,
            and the others are matrices.

    Examples:
        >>> import jaxsplit as js
        >>> example = js.placement.Operators([[0.01, 0.5], [0.1, 0.001]])
        >>> round(float(example.p), 6), round(float(example.gamma[1].sum()), 2)
        (0.0015, 0.51)
    """

    transitions: Sequence[Any]

    def __post_init__(self) -> None:
        parts = [jnp.asarray(checks.probabilities("transitions", x)) for x in self.transitions]
        if parts:
            parts[0] = parts[0].reshape(1, -1)
            parts[-1] = parts[-1].reshape(-1, 1)
        shapes = [x.shape for x in parts]
        if (
            any(len(s) != 2 for s in shapes)
            or [s[0] for s in shapes] + [1] != [1] + [s[1] for s in shapes]
            or not parts
        ):
            raise ValueError(
                "`transitions` must be a vector, then matrices, then a vector, each with a row "
                f"for every column of the one before. Their shapes are {shapes}."
            )
        if not checks.is_traced(parts) and any(np.any(x.sum(1) > 1 + 1e-5) for x in parts):
            raise ValueError(
                "Each row of `transitions` holds probabilities: it must sum to 1 or less."
            )
        set_fields(self, transitions=parts)

    @property
    def g(self) -> list[Array]:
        """The chance of the next threshold, from each subset (equation 3)."""
        return [matrix.sum(1) for matrix in self.transitions]

    @property
    def mu(self) -> list[Array]:
        """The law of the subset at each threshold, given that it is reached (equation 6)."""
        laws = [jnp.ones(1)]
        for matrix in self.transitions:
            weights = jnp.sum(laws[-1][:, None] * matrix, 0)
            laws.append(weights / weights.sum())
        return laws

    @property
    def _log_reach(self) -> Array:
        return jnp.cumsum(jnp.log(jnp.array([1.0, *map(_mean, self.mu, self.g)])))

    @property
    def gamma(self) -> list[Array]:
        """The chance of reaching each subset (equation 4)."""
        return [mu * jnp.exp(x) for mu, x in zip(self.mu, self._log_reach, strict=True)]

    @property
    def _relative_f(self) -> list[Array]:
        values = [jnp.ones(1)]
        for matrix, mu in zip(self.transitions[::-1], self.mu[-2::-1], strict=True):
            value = jnp.sum(matrix * values[0], 1)
            values.insert(0, value / _mean(mu, value))
        return values

    @property
    def f(self) -> list[Array]:
        """The chance of the event, from each subset (equation 4)."""
        scales = jnp.exp(self.log_p - self._log_reach)
        return [f * scale for f, scale in zip(self._relative_f, scales, strict=True)]

    @property
    def log_p(self) -> Array:
        """The logarithm of `p`, which never underflows."""
        return self._log_reach[-1]

    @property
    def p(self) -> Array:
        """The probability of the event."""
        return jnp.exp(self.log_p)

    def stages_at(self, unit_cost: UnitCost = _one) -> Stages:
        mu = self.mu
        shape = [_mean(m, (f - 1) ** 2) for m, f in zip(mu, self._relative_f, strict=True)]
        cost = list(map(_mean, mu, map(unit_cost, self.g)))
        return Stages(self._log_reach, jnp.array(shape), jnp.array(cost))

    def _splits(self, splits: ArrayLike) -> Array:
        return as_splits(splits, len(self.transitions) - 1)

    def rel_variance(self, n: Real, splits: ArrayLike) -> Variance:
        """Var / p**2, in its parts due to the thresholds' shape and position (equation 11)."""
        stages = self.stages_at()
        splits = self._splits(splits)
        particles = stages.particles(n, splits)
        shape = jnp.sum((splits - 1) * stages.shape[1:-1] / particles[1:])
        return Variance(shape, jnp.sum(jnp.expm1(-jnp.diff(stages.log_reach)) / particles))

    def stage_variances(self, n: Real, splits: ArrayLike) -> Array:
        """The terms of equation 12, over p**2: what each stage adds to the variance."""
        stages = self.stages_at()
        f = self._relative_f
        passing = jnp.exp(jnp.diff(stages.log_reach))
        terms = [
            _mean(mu, jnp.sum(matrix * after**2, 1) - jnp.sum(matrix * after, 1) ** 2)
            for mu, matrix, after in zip(self.mu, self.transitions, f[1:], strict=False)
        ]
        return jnp.array(terms) / passing**2 / stages.particles(n, self._splits(splits))

    def cost(self, n: Real, splits: ArrayLike, unit_cost: UnitCost = _one) -> Array:
        """The mean cost (equation 13); by default the number of particles."""
        return self.stages_at(unit_cost).total_cost(n, self._splits(splits))

    def advise(self, splits: ArrayLike, unit_cost: UnitCost = _one) -> Advice:
        """Whether to keep each threshold, at equal cost (section 5)."""
        merged = [
            _mean(mu, unit_cost(jnp.sum(matrix * g, 1)))
            for mu, matrix, g in zip(self.mu, self.transitions, self.g[1:], strict=False)
        ]
        return advise(self.stages_at(unit_cost), self._splits(splits), jnp.array(merged))

    def perturb(self, k: int, splits: ArrayLike, unit_cost: UnitCost = _one) -> "Operators":
        """Reshape threshold `k` so that g_k is constant, at equal cost (section 6).

        Subset j becomes K g_k(j) times as likely to be reached, and K keeps the cost. The paper
        takes such a threshold to exist; a row may come to sum to more than 1 where none does.
        """
        k = checks.integer("k", k, most=len(self.transitions) - 1)
        g = self.g[k]
        splits = self._splits(splits)

        def reshaped(log_scale: Array) -> Operators:
            parts = list(self.transitions)
            scale = jnp.exp(log_scale)
            parts[k - 1] = parts[k - 1] * (scale * g)
            onward = parts[k] / jnp.where(g > 0, g, 1)[:, None]
            parts[k] = jnp.where(g[:, None] > 0, onward, 1 / onward.shape[1]) / scale
            return evolve(self, transitions=parts)

        def excess(log_scale: Array) -> Array:
            costs = (x.cost(1.0, splits, unit_cost) for x in (reshaped(log_scale), self))
            return next(costs) - next(costs)

        def newton(_: Any, log_scale: Array) -> Array:
            value, slope = jax.value_and_grad(excess)(log_scale)
            return log_scale - jnp.clip(value / slope, -1, 1)

        return reshaped(jax.lax.fori_loop(0, 20, newton, -jnp.log(_mean(self.mu[k], g))))
