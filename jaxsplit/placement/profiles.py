"""A smooth model of a real problem, on which any levels and splits can be tried."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..base import checks
from ..base.formatting import Table, scientific
from ..base.records import Record, evolve, static, stored
from ..base.types import Flags, Floats, Function, Real
from .stages import Advice, Stages, advise, as_splits

STORED_FIELDS = (
    "log_p _knots _pieces _root_cost lattice=_lattice goal=_goal guide kernel "
    "pilot_cost sign=_sign _paths"
)
_MOST_MEAN_ERROR = 0.2
_MOST_ERROR = 0.6
"""A profile is doubted if the relative error of its second moment or its cost passes the first
over all levels, or the second at one. An error near 1 says that one family carries the figure."""
NO_PATHS = (
    "This profile holds no paths to try a shape on. Those of random inputs, of a start that is "
    "drawn from a law, of a `kernel` and of files of format 3 or earlier have none. Run `pilot` "
    "again: on paths with `guide=`, on inputs with another score."
)
_IMPRECISE = (
    "A few of the pilot's particles carry its variance or its cost, which may both be far too low. "
    "Raise `n`; on paths, a better `guide` helps more."
)


@stored("Profile", STORED_FIELDS, added="_errors _doubt")
class Profile(Table, Record):
    """Reach probability, shape term and cost, as functions of the level. `pilot` makes one.

    Its functions are plain JAX, so they work under `jit`, `vmap`, `grad` and `hessian`. On a
    lattice their values are those of the steps, and their slopes those of a curve through them.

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
    _errors: Floats | None = None
    """At each knot, the relative errors of the second moment and of the cost. A file of format 3
    or earlier has none."""
    _doubt: str | None = static(default=None)

    @property
    def is_precise(self) -> Flags:
        """Whether the errors of its variance and its cost are small at all levels."""
        if (errors := self._errors) is None:
            return np.True_
        return (errors.mean(axis=-2).max(axis=-1) < _MOST_MEAN_ERROR) & (
            errors.max(axis=(-2, -1)) < _MOST_ERROR
        )

    @property
    def reliable(self) -> Flags:
        """False when the pilot's own diagnostics say not to trust the predictions."""
        return self.is_precise & (self._doubt is None)

    @property
    def warning(self) -> str | None:
        """What to beware of in one concrete profile, or None."""
        doubts = self._doubt, None if self.is_precise else _IMPRECISE
        return " ".join(filter(None, doubts)) or None

    def bare(self) -> Self:
        """The profile with nothing but its numbers, for a search to pass to compiled code."""
        return evolve(self, guide=None, kernel=None)

    def smoothed(self) -> Self:
        """The profile whose values pass smoothly between those of a lattice."""
        return self

    def reshaped(self, guide: Function) -> Self:
        """The profile for the level sets of `guide`, from the paths that the pilot has kept.

        Its functions are differentiable in whatever `guide` closes over. It warns, under `jit` too,
        if the shape has strayed beyond what those paths can judge.

        Args:
            guide: `guide(t, x)`, which rises towards the event. Levels are then in its units.

        Returns:
            A `Profile`, which predicts runs of `Branching(n, levels, splits, guide=guide)`.

        Examples:
            >>> import jax, jaxsplit as js
            >>> problem = js.models.drifted_brownian(4.0, dt=0.1).problem
            >>> profile = js.placement.pilot(jax.random.key(0), problem, 2000)
            >>> squared = profile.reshaped(lambda t, x: x * abs(x))
            >>> round(float(squared.log_reach(9.0) - profile.log_reach(3.0)))
            0
        """
        raise ValueError(NO_PATHS)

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
        return jnp.maximum(self._curves(levels)[1], 0)

    def level_at(self, log_reach: Real) -> Array:
        """The level that is reached with this log probability, to within a knot's curvature."""
        heights = self.smoothed().log_reach(self.sign * self._knots)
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

    def variance_error(self, levels: Array, splits: ArrayLike) -> Array:
        """The relative standard error of `rel_variance`; NaN for a file of format 3 or earlier.

        It takes the errors at all levels to go the same way, so it errs on the high side."""
        stages = self.stages_at(levels, False)
        if self._errors is None:
            return jnp.asarray(np.nan)
        x = jnp.append(self.sign * jnp.asarray(levels), np.inf)
        errors = jnp.interp(x, self._knots, self._errors[:, 0])
        shares = stages.variance_shares(as_splits(splits, stages.cost.size - 1))
        return jnp.sum(shares * errors)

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
        rows = [
            ("p", scientific(float(self.log_p))),
            ("levels", f"{levels[0]:.4g} to {levels[-1]:.4g}"),
            ("largest shape term", f"{self.shape(levels).max():.2f}"),
            ("pilot's cost", f"{self.pilot_cost:,}"),
        ]
        if self._errors is not None:
            variance, cost = np.mean(self._errors, axis=0)
            rows.append(("usual error", f"{variance:.1%} in a variance, {cost:.1%} in a cost"))
        return rows + ([("warning", self.warning)] if self.warning else [])
