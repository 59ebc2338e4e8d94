"""What the last-particle algorithm reports beyond a `Result`."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..base.records import evolve, stored
from ..base.types import Floats, Real
from ..splitting.outcome import Request, Run, Walks, curve_of
from . import tails, uncertainty
from .result import Result
from .uncertainty import widen


class Atoms(NamedTuple):
    """Values that the score takes with positive probability."""

    values: Floats
    deltas: Floats
    """P[X > value] / P[X >= value], in the direction of the event."""


@stored("WalkResult", "log_p _runs _request")
class WalkResult(Result):
    """The result of `LastParticle`."""

    @property
    def _walks(self) -> Walks:
        assert self._runs.walks is not None
        return self._runs.walks

    @property
    def iterations(self) -> Array:
        """The number of moves of all the walks (Walter, Propositions 1.6 and 1.7)."""
        return self._replicas.export(self._replicas.xp.asarray(self._walks.iterations, int).sum(-1))

    @property
    def poisson_count(self) -> Floats:
        """How many of those moves the pure Poisson estimator counts (Theorem 1.13)."""
        return self._replicas.export(self._replicas.xp.asarray(self._walks.records, int).sum(-1))

    @property
    def estimators(self) -> dict[str, Result]:
        """Each estimator of this run, by name, with its own `p`, variance and interval."""
        if self._request.estimator == "strict":
            return {"strict": self}
        xp = self._replicas.xp
        walks = self._walks
        n = self._request.n
        log_poisson = math.log1p(-1 / n) * widen(xp, walks.records)
        figures = {
            "non_strict": (walks.log_p, walks.ideal),
            "poisson": (log_poisson, -log_poisson / n),
        }
        return {
            name: self if name == self._request.estimator else self._with(name, *pair)
            for name, pair in figures.items()
        }

    def _with(self, estimator: str, log_p: Floats, ideal: Floats) -> Result:
        xp = self._replicas.xp
        runs = self._runs
        runs = runs._replace(
            log_p=xp.where(xp.isfinite(runs.log_p), log_p, runs.log_p),
            variance=runs.variance - runs.ideal + ideal,
            ideal=ideal,
        )
        pooled = uncertainty.pool(xp, runs.log_p, runs.variance, runs.families)
        request = self._request._replace(estimator=estimator)
        return evolve(self, log_p=self._replicas.export(pooled.log_p), _runs=runs, _request=request)

    def _atom_drops(self) -> tuple[Floats, Floats]:
        """Each knot's level, and -log Delta where it is the first knot on an atom, else 0."""
        xp = self._replicas.xp
        curve = tails.flatten(xp, curve_of(self._runs))
        drop = curve.log_at - curve.log_above
        new = (curve.level != xp.roll(curve.level, 1, -1)) | (xp.arange(drop.shape[-1]) == 0)
        # Smaller ties also come from copies of one particle, and act as the continuous part does.
        large = drop > max(0.02, 8 / self._request.n)
        return curve.level, xp.where(new & large, drop, 0)

    @property
    def atoms(self) -> Atoms:
        """The atoms that the first replica crossed, if they hold 2% and eight of the walks.

        In a batch or a trace, they lie among NaNs in arrays of a fixed length.
        """
        xp = self._replicas.xp
        level, drop = (x[..., 0, :] for x in self._atom_drops())
        atoms = Atoms(self._request.sign * level, xp.exp(-drop))
        if self._replicas.single:
            return Atoms(*(x[drop > 0] for x in atoms))
        return self._replicas.export(Atoms(*(xp.where(drop > 0, x, np.nan) for x in atoms)))

    @property
    def rel_variance_bounds(self) -> tuple[Floats, Floats]:
        """The bounds of equation 14 on the non-strict estimator's ideal relative variance."""
        if self._request.estimator == "strict":
            raise ValueError(
                "Equation 14 bounds the non-strict estimator. For a strict run, read "
                "`ideal_rel_variance`, which is equation 17."
            )
        xp = self._replicas.xp
        n = self._request.n
        drop = self._atom_drops()[1]
        finite = xp.where(xp.isfinite(drop), drop, 0)
        continuous = xp.maximum(-widen(xp, self._runs.climbed.log_reached) - finite.sum(-1), 0) / n
        jumps = (drop > 0).sum(-1) * math.log((n - 1) / (n - 2))
        weights = self._replicas.pooled.shares**2
        return self._replicas.export(
            tuple((weights * xp.expm1(continuous + x)).sum(-1) for x in (0, jumps))
        )


def make_result(log_p: Real, runs: Run, request: Request) -> Result:
    return (Result if runs.walks is None else WalkResult)(log_p, runs, request)
