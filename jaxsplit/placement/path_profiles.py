"""A profile that keeps the paths from which it was measured."""

import warnings
from dataclasses import KW_ONLY
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..base.records import evolve, stored
from ..base.status import ReliabilityWarning
from ..base.types import Flags, Function, Real, real
from .curves import Curves, Stairs, curves_at, interpolated
from .forests import Forests, peaks_of
from .profiles import STORED_FIELDS, Profile

_LEAST_LOG_P = -130.0
"""Below this the masses of a forest leave the range of float32."""
_STRAYED = (
    "This shape has strayed beyond what the pilot's paths can judge: a few of them carry its "
    "variance or its cost, which may both be far too low. Run `pilot` with it as the `guide`."
)


@stored("PathProfile", f"{STORED_FIELDS} _errors _doubt stairs forests")
class PathProfile(Profile):
    """Its `_pieces` are the values and the slopes of `Curves`."""

    _: KW_ONLY
    stairs: Stairs
    forests: Forests | None

    @staticmethod
    def of(curves: Curves, **fields: object) -> "PathProfile":
        return PathProfile(**_fields_of(curves, fields["guide"]), **fields, _paths=True)  # type: ignore[arg-type]

    def _curves(self, levels: np.ndarray) -> tuple[Array, Array, Array]:
        knots, (values, slopes), stairs = jax.tree.map(
            jnp.asarray, (self._knots, self._pieces, self.stairs)
        )
        x = self.sign * jnp.asarray(checks.numbers("levels", levels), knots.dtype)
        found = interpolated(knots, values, slopes, x)
        counted = stairs.values[jnp.minimum(jnp.searchsorted(stairs.tops, x), stairs.tops.size - 1)]
        found += lax.stop_gradient(jnp.where(stairs.is_stepped, counted - found, 0))
        at_start = jnp.array([0, 0, jnp.logaddexp(jnp.log(self._root_cost), self.log_p)])
        at_event = jnp.array([1, -1, 1]) * self.log_p
        found = jnp.where((x <= stairs.lowest)[..., None], at_start, found)
        found = jnp.where((x > stairs.tops[-1])[..., None], at_event, found)
        log_reach, log_moment, log_steps = jnp.moveaxis(found, -1, 0)
        steps = jnp.exp(log_steps - log_reach) - jnp.exp(self.log_p - log_reach)
        return log_reach, jnp.expm1(log_moment + log_reach), jnp.maximum(steps, 0)

    def bare(self) -> Self:
        return evolve(super().bare(), forests=None)

    def smoothed(self) -> Self:
        return evolve(self, stairs=self.stairs._replace(is_stepped=np.False_))

    def of_shape(self, guide: Function, forests: Forests) -> Self:
        """As `reshaped`, from these forests and with no warning."""
        peaks = (peaks_of(guide, forest) for forest in (forests.plain, forests.successful))
        fields = _fields_of(curves_at(forests, *peaks, self.log_p), guide)
        return evolve(self, **fields, guide=guide, sign=1, goal=real().type(np.inf))

    def forests_for_shapes(self) -> Forests:
        assert self.forests is not None
        if real() == np.float32 and not checks.is_traced(self.log_p) and self.log_p < _LEAST_LOG_P:
            raise ValueError(
                "Shapes for so small a p need float64. Turn on `jax_enable_x64`, and run `pilot` "
                "again."
            )
        return self.forests

    def reshaped(self, guide: Function) -> Self:
        checks.function("guide", guide, "guide(t, x)")
        profile = self.of_shape(guide, self.forests_for_shapes())
        if checks.is_traced(profile._knots):
            jax.debug.callback(_warn_unless, profile.is_precise)
        elif not np.isfinite(profile._pieces).all():
            raise ValueError("`guide` is NaN at some states of the pilot's paths. Make it finite.")
        else:
            _warn_unless(profile.is_precise)
        return profile


def _warn_unless(is_precise: Flags) -> None:
    if not np.all(is_precise):
        warnings.warn(_STRAYED, ReliabilityWarning, stacklevel=3)


def _fields_of(curves: Curves, guide: object) -> dict[str, Real | Stairs]:
    lattice = np.zeros(0, real())
    if not checks.is_traced(curves) and curves.stairs.is_stepped:
        values = np.unique(curves.stairs.tops)
        values = values[np.isfinite(values)]
        # A guide may round otherwise in a run, so its levels lie halfway between its values.
        lattice = values[1:] if guide is None else (values[1:] + values[:-1]) / 2
    return {
        "_knots": curves.knots,
        "_pieces": jnp.stack([curves.values, curves.slopes]),
        "_root_cost": curves.root_cost,
        "_errors": curves.errors,
        "stairs": curves.stairs,
        "lattice": lattice,
    }
