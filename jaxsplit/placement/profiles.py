"""A smooth model of a real problem, on which any levels and splits can be tried."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..core import checks
from ..core.formatting import Table, scientific
from ..core.records import Record, static
from ..core.schema import stored
from ..core.types import Floats, Function, Real
from .advice import Advice, advise
from .stages import Stages, as_splits


@stored(
    "Profile",
    "log_p _knots _pieces _root_cost lattice=_lattice goal=_goal guide kernel "
    "pilot_cost sign=_sign _paths",
)
class Profile(Table, Record):
    """Reach probability, shape term and cost, as functions of the level. `pilot` makes one.

    Its functions are plain JAX, so they work under `jit`, `vmap`, `grad` and `hessian`. On a
    lattice score they hold at the score's own values, and pass smoothly between them.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.drifted_brownian(4.0, dt=0.1).problem
        >>> profile = js.placement.pilot(jax.random.key(0), problem, 2000)
        >>> round(float(profile.log_reach(3.0) - profile.log_reach(2.0)))
        -2
    """

    log_p: Floats
    """The pilot's own estimate."""
    _knots: Any
    _pieces: Any
    """Cubic pieces of three curves: log gamma, and the two that `_curves` unpacks."""
    _root_cost: Floats
    lattice: Any
    goal: Floats
    guide: Function | None
    kernel: Any
    pilot_cost: int = static()
    sign: int = static()
    _paths: bool = static()

    def _curves(self, levels: np.ndarray) -> tuple[Array, Array, Array]:
        """log gamma, the shape term, and the cost of a particle that is never stopped."""
        knots = jnp.asarray(self._knots)
        x = self.sign * jnp.asarray(checks.numbers("levels", levels), knots.dtype)
        x = jnp.where(x < knots[0], knots[0], jnp.where(x > knots[-1], knots[-1], x))
        piece = jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, knots.size - 2)
        values = jnp.polyval(jnp.asarray(self._pieces)[:, piece], (x - knots[piece])[..., None])
        log_reach, shape, log_cost = jnp.moveaxis(values, -1, 0)
        failing = jnp.maximum(-jnp.expm1(self.log_p - log_reach), 0)
        return log_reach, shape * failing, jnp.exp(log_cost) * (failing if self._paths else 1)

    def log_reach(self, levels: np.ndarray) -> Array:
        """The log probability of reaching each level."""
        return self._curves(levels)[0]

    def shape(self, levels: np.ndarray) -> Array:
        """Var(f) / E(f)**2 at each level, where f is a particle's chance of the event."""
        return self._curves(levels)[1]

    def level_at(self, log_reach: Real) -> Array:
        """The level that is reached with this log probability, to within a knot's curvature."""
        heights = self.log_reach(self.sign * self._knots)
        return self.sign * jnp.interp(-jnp.asarray(log_reach), -heights, self._knots)

    def stages_at(self, levels: Real, unit_cost: bool, span: int = 1) -> Stages:
        if np.ndim(levels := checks.numbers("levels", levels)) != 1:
            raise ValueError(f"`levels` must be a list of numbers, not {levels!r}.")
        if not checks.is_traced((levels, self.goal)):
            checks.ladder(levels, self.sign, self.sign * float(self.goal))
        inner = self._curves(levels)
        ends = ((0.0, self.log_p), (0.0, 0.0), (self._root_cost, 0.0))
        log_reach, shape, whole = (
            jnp.hstack([first, x, last]) for x, (first, last) in zip(inner, ends, strict=True)
        )
        cost = whole[:-span]
        if self._paths:  # Those that reach the next level are spared the rest of their way.
            cost = cost - jnp.exp(log_reach[span:] - log_reach[:-span]) * whole[span:]
            cost = jnp.maximum(cost, 1e-3 * whole[:-span])
        return Stages(log_reach, shape, jnp.ones_like(cost) if unit_cost else cost)

    def rel_variance(
        self, n: Real, levels: Array, splits: ArrayLike, *, rounding: bool = True
    ) -> Array:
        """The relative variance of `Branching(n, levels, splits)`: equation 11, plus with
        `rounding` the variance of drawing non-integer splits, which has a kink at each integer."""
        stages = self.stages_at(levels, False)
        return stages.rel_variance(n, as_splits(splits, stages.cost.size - 1), rounding)

    def cost(self, n: Real, levels: Array, splits: ArrayLike, *, unit_cost: bool = False) -> Array:
        """Its mean steps or score calls (equation 13); with `unit_cost`, its particles."""
        stages = self.stages_at(levels, unit_cost)
        return stages.total_cost(n, as_splits(splits, stages.cost.size - 1))

    def advise(self, levels: np.ndarray, splits: ArrayLike, *, unit_cost: bool = False) -> Advice:
        """Whether to keep each level, at equal cost (section 5)."""
        stages, merged = (self.stages_at(levels, unit_cost, span) for span in (1, 2))
        return advise(stages, as_splits(splits, merged.cost.size), merged.cost)

    def table_rows(self) -> list[tuple[str, str]]:
        if checks.is_traced(self) or np.ndim(self.log_p):
            return [("log_p", str(self.log_p))]
        levels = self.sign * self._knots
        return [
            ("p", scientific(float(self.log_p))),
            ("levels", f"{levels[0]:.4g} to {levels[-1]:.4g}"),
            ("largest shape term", f"{self.shape(levels).max():.2f}"),
            ("pilot's cost", f"{self.pilot_cost:,}"),
        ]
