"""The replicas behind a result, and what every figure needs of them."""

import functools
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.types import Real, Tree
from ..splitting.outcome import Request, Run
from . import uncertainty


@jax.custom_jvp
def _undefined_slope(x: jax.Array) -> jax.Array:
    return jnp.zeros_like(x)


_undefined_slope.defjvp(lambda x, t: (_undefined_slope(x[0]), jnp.nan * t[0]))


@dataclass(frozen=True)
class Replicas:
    log_p: Real
    runs: Run
    request: Request

    @property
    def xp(self) -> ModuleType:
        return uncertainty.namespace((self.log_p, self.runs.log_p))

    @property
    def single(self) -> bool:
        """Whether this is one concrete result, whose arrays may be cut to their true length."""
        return self.xp is np and np.ndim(self.log_p) == 0

    @functools.cached_property
    def pooled(self) -> uncertainty.Pooled:
        runs = self.runs
        pooled = uncertainty.pool(self.xp, runs.log_p, runs.variance, runs.families)
        return uncertainty.with_noisy_variance(self.xp, pooled, runs)

    def export(self, tree: Tree) -> Any:
        """Figures on their way out: NumPy scalars, or tracers that have no silent derivative."""
        if self.xp is np:
            return jax.tree.map(lambda x: np.asarray(x)[()], tree)
        guard = _undefined_slope(jnp.asarray(self.log_p)).sum()
        return jax.tree.map(lambda x: x + guard if x.dtype.kind == "f" else x, tree)

    @property
    def count(self) -> int:
        return self.runs.log_p.shape[-1]
