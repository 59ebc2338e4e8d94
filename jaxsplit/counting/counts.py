"""The number of solutions, as 2**variables times the chance that a random assignment is one."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from ..base import checks
from ..base.formatting import Table, bracket, scientific
from ..base.records import Record, static, stored
from ..base.status import ReliabilityWarning
from ..base.types import Floats, Real
from ..host.session import Session
from ..inputs import Bernoulli
from ..processes.problems import Exceedance
from ..results.result import Result
from ..run.arguments import refuse_tracers
from ..run.driver import Plan
from ..run.estimating import drive
from ..splitting.job import make_job
from ..splitting.last_particle import LastParticle
from .formula import Formula, reduce
from .gibbs import ClauseGibbs, index

_MOST_WORK = 2**30
"""Particles times literals may come to this, which bounds the memory."""


def _exp(log_value: Real) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(log_value))


@stored("Count", "solutions result _exponent")
class Count(Table, Record):
    """An estimate of the number of solutions.

    Examples:
        >>> import jax, jaxsplit as js
        >>> js.count(jax.random.key(0), js.Formula(3, [(1,), (-2,)])).count
        2.0
    """

    solutions: Floats
    """The distinct solutions found, one a row, each checked against the formula. Column i is
    variable i + 1; variables that no solution depends on are false."""
    result: Result | None
    """The run behind the estimate, or None if unit propagation alone gave the exact count."""
    _exponent: int = static()

    def _log(self, log_share: Real) -> float:
        return float(log_share) + self._exponent * math.log(2)

    @property
    def log_count(self) -> float:
        """The natural logarithm of the estimate."""
        if self.result is None:
            return self._log(0) if len(self.solutions) else -math.inf
        return self._log(self.result.log_p)

    @property
    def count(self) -> float:
        """The estimate: 0 if none was found, and infinite past 1e308, where `log_count` is not."""
        if self.result is None and len(self.solutions) and self._exponent < 1024:
            return 2.0**self._exponent
        return _exp(self.log_count)

    def log_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The logarithms of the ends of `interval`."""
        checks.fixed_fraction("confidence", confidence)
        if self.result is None:
            return self.log_count, self.log_count
        low, high = map(self._log, self.result.log_interval(confidence))
        found = math.log(len(self.solutions)) if len(self.solutions) else -math.inf
        return max(low, found), max(high, found)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval, which never falls below the number of solutions found."""
        low, high = self.log_interval(confidence)
        if self.result is None:
            return self.count, self.count
        found = float(len(self.solutions))
        return tuple(found if x < found + 1e-6 else x for x in map(_exp, (low, high)))  # type: ignore[return-value]

    @property
    def reliable(self) -> bool:
        """False when the run's own diagnostics say not to trust the interval."""
        return self.result is None or bool(self.result.reliable)

    @property
    def cost(self) -> int:
        """Assignments drawn, each by `sweeps` sweeps."""
        return 0 if self.result is None else int(self.result.cost)

    @property
    def warning(self) -> str | None:
        """What to beware of, or None."""
        if self.result is not None and not len(self.solutions):
            return "The search found no solution, which does not show that none exists."
        return None if self.result is None else self.result.warning

    @property
    def note(self) -> str | None:
        """Why the estimate lies outside its own interval, if it does."""
        if self.result is None or not self.count < len(self.solutions):
            return None
        return (
            "The estimate is unbiased, and by chance fell below the number of solutions found. "
            "That number is certain, so the interval starts there."
        )

    def table_rows(self) -> list[tuple[str, str]]:
        rows = [("count", scientific(self.log_count) if len(self.solutions) else "none found")]
        if self.result is None:
            return [*rows, ("method", "unit propagation, which is exact")]
        if len(self.solutions):
            rows.append(("95% interval", bracket(*self.log_interval())))
            rows.append(("solutions", f"{len(self.solutions):,} distinct, each verified"))
            rows += [("note", self.note)] if self.note else []
        rows += [row for row in self.result.table_rows() if row[0] in ("cost", "method")]
        return rows + ([("warning", self.warning)] if self.warning else [])


def _check(formula: object) -> None:
    if not isinstance(formula, Formula):
        raise TypeError(
            f"`formula` must come from `js.read_dimacs(path)` or `js.Formula`, not {formula!r}."
        )
    if formula.weighted:
        raise ValueError(
            "The formula has weights, and jaxsplit has no weighted count. Remove the weight lines "
            "for the plain count."
        )
    shown = formula.projection
    if shown is not None and not len(shown) == formula.variables == max(shown, default=0):
        raise ValueError(
            "The formula asks for a projected count (`c p show` or `c ind`), which jaxsplit does "
            "not make. Remove those lines for the plain count."
        )


def count(
    key: jax.Array,
    formula: Formula,
    n: int = 1000,
    *,
    sweeps: int = 3,
    estimator: str = "non_strict",
    max_tries: int = 3000,
    replicas: int = 1,
    progress: bool | None = None,
) -> Count:
    """Estimate the number of assignments that satisfy `formula` (Walter, section 2.2).

    `LastParticle` walks up the number of true clauses, by Gibbs sampling from a growing pool.

    Args:
        key: A JAX random key.
        formula: A `Formula`, with no projection and no weights.
        n: The number of walks.
        sweeps: Gibbs sweeps over all the variables, for each move of a walk.
        estimator: Which of `LastParticle`'s estimators gives the count.
        max_tries: More moves than this for each walk, on one number of true clauses, is a fault.
        replicas: Independent runs, which are averaged.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.

    Returns:
        A `Count`, with `count`, `interval()` and some `solutions`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> formula = js.Formula(4, [(1, 2), (3, 4)])
        >>> round(js.count(jax.random.key(0), formula, n=10_000).count)
        9
    """
    key_data = checks.key(key)
    sweeps = checks.integer("sweeps", sweeps)
    plan = Plan(checks.integer("replicas", replicas))
    options: dict[str, Any] = {"estimator": estimator, "max_tries": max_tries}
    n = LastParticle(n, **options).n
    _check(formula)
    refuse_tracers("count", key_data)
    reduced = reduce(formula.clauses)
    if reduced is None:
        return Count(np.zeros((0, formula.variables), bool), None, 0)

    result = None
    used = np.zeros(0, int)
    found = np.zeros((1, 0), bool)
    if reduced.clauses:
        if n * sum(map(len, reduced.clauses)) > _MOST_WORK:
            raise ValueError(
                f"`n={n}` times the formula's literals is beyond the limit of {_MOST_WORK:,}. "
                "Lower `n`, and raise `replicas`."
            )
        clauses, used = index(reduced.clauses)
        problem = Exceedance(clauses, Bernoulli(shape=used.size), clauses.total)
        kernel = ClauseGibbs(clauses, sweeps)
        # Every round passes at least one clause.
        method = LastParticle(n, kernel=kernel, max_levels=clauses.total + 1, **options)
        result = drive(make_job(problem, method), key_data, plan, progress, Session())
        found = np.unique(result.samples > 0, axis=0)

    solutions = np.zeros((len(found), formula.variables), bool)
    solutions[:, [literal - 1 for literal in reduced.forced if literal > 0]] = True
    solutions[:, used - 1] = found
    if not formula.holds(solutions).all():
        raise AssertionError("The sampler returned an assignment that is no solution.")
    answer = Count(solutions, result, formula.variables - len(reduced.forced))
    if answer.warning:
        warnings.warn(answer.warning, ReliabilityWarning, stacklevel=2)
    return answer
