"""What `estimate` returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..base.formatting import Table, bracket, named_numbers, scientific
from ..base.records import Record, static, stored
from ..base.status import Status
from ..base.types import Flags, Floats, Function, Ints, Real
from ..ensemble.committor.guide import Guide, Learned, network_guide
from ..processes.problems import FirstPassage
from ..splitting.outcome import Request, Run
from . import tails, uncertainty
from .doubts import advice, doubts_text, is_doubted
from .samples import Mean, distinct_rows, per_sample, weighted_mean
from .uncertainty import Replicas, widen

_MOST_SHOWN = 8
"""The table lists this many components of a system."""


@stored("Result", "log_p _runs _request")
class Result(Table, Record):
    """An estimate of a probability, with its uncertainty and its by-products.

    Outside a trace, figures are NumPy values, worked out in float64. Under `jax.vmap` each gains
    the batch axes in front. Only `p` and `log_p` have derivatives; those of the others are NaN.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.Exceedance(lambda x: x, js.inputs.Normal(), 0.0)
        >>> result = js.estimate(jax.random.key(0), problem, js.MonteCarlo(1000))
        >>> round(float(result.p), 1), result.reliable, result.cost
        (0.5, True, 1000)
    """

    log_p: Real
    """The natural logarithm of the estimate."""
    _runs: Run
    _request: Request = static()

    @property
    def _replicas(self) -> Replicas:
        return replicas_of(self)

    @property
    def p(self) -> Real:
        """The estimate. Inside a float32 trace it underflows below 1e-38, and `log_p` does not."""
        return self._replicas.xp.exp(widen(self._replicas.xp, self.log_p))

    @property
    def status(self) -> Status | Ints:
        """A `Status`; in a batch or a trace, an array of their numbers."""
        code = uncertainty.status(self._replicas.xp, self._runs)
        return Status(int(code)) if self._replicas.single else code

    @property
    def rel_error(self) -> Real:
        """The relative standard error of `p`; infinite when `p` is 0."""
        xp = self._replicas.xp
        log_p = self._replicas.pooled.log_p
        error = xp.where(log_p == -xp.inf, xp.inf, xp.sqrt(self._replicas.pooled.variance))
        return self._replicas.export(error)

    @property
    def ideal_rel_variance(self) -> Real:
        """The relative variance of `p` by the method's own formula, which assumes independent
        particles: Theorem 2 of Cerou and Guyader, or equations 6, 13 and 17 of Walter."""
        xp = self._replicas.xp
        return self._replicas.export(
            (self._replicas.pooled.shares**2 * xp.expm1(widen(xp, self._runs.ideal))).sum(-1)
        )

    @property
    def families(self) -> Real:
        """The effective number of independent ancestors of the hits."""
        return self._replicas.export(self._replicas.pooled.families)

    @property
    def replicas(self) -> int:
        """How many independent runs are pooled here."""
        return self._runs.log_p.shape[-1]

    @property
    def reliable(self) -> Flags:
        """False when the run's own diagnostics say not to trust its interval or derivative."""
        replicas = self._replicas
        status = uncertainty.status(replicas.xp, self._runs)
        has_answer = replicas.xp.isfinite(replicas.pooled.log_p) | (status == Status.BELOW_MINIMUM)
        sound = has_answer & (status != Status.NOT_DIFFERENTIABLE) & ~is_doubted(replicas)
        return bool(sound) if self._replicas.single else sound

    @property
    def cost(self) -> int | Floats:
        """Score calls or process steps, replays included. Inside a trace it is a float."""
        spent = self._runs.spent
        total = (spent.to_int() if self._replicas.xp is np else spent.to_float()).sum(-1)
        return int(total) if self._replicas.single else total

    @property
    def lane_use(self) -> Real:
        """The share of the lanes' steps that advanced a path."""
        return self.cost / self._replicas.xp.maximum(
            widen(self._replicas.xp, self._runs.lane_steps).sum(-1), 1
        )

    def log_interval(self, confidence: float = 0.95) -> tuple[Real, Real]:
        """The logarithms of the ends of `interval`, which never underflow."""
        xp = self._replicas.xp
        runs = self._runs
        low, high = uncertainty.log_interval_of(xp, runs, confidence)
        if runs.log_p_above is not None:
            above = runs._replace(log_p=runs.log_p_above)
            high = uncertainty.log_interval_of(xp, above, confidence)[1]
        return self._replicas.export((low, high))

    def interval(self, confidence: float = 0.95) -> tuple[Real, Real]:
        """A confidence interval for the probability. Trust it where `reliable` is true."""
        low, high = self.log_interval(confidence)
        return self._replicas.xp.exp(low), self._replicas.xp.exp(high)

    def _per_level(self, table: Floats, offset: int) -> Floats:
        xp = self._replicas.xp
        row = xp.asarray(table)[..., 0, offset : table.shape[-1] - 1 + offset]
        used = xp.arange(row.shape[-1]) < xp.asarray(self._runs.climbed.stages)[..., :1] - 1
        return self._replicas.export(
            row[used] if self._replicas.single else xp.where(used, row, xp.nan)
        )

    @property
    def levels(self) -> Floats:
        """The first replica's intermediate thresholds; in a batch or a trace, padded with NaN."""
        return self._request.sign * self._per_level(self._runs.climbed.levels, 0)

    @property
    def acceptance(self) -> Floats:
        """The share of Markov moves accepted above each of `levels`; NaN where too few were."""
        return self._per_level(self._runs.climbed.acceptance, 1)

    @property
    def samples(self) -> Any:
        """Inputs in the event, or the states at which paths reached it, in the user's units.

        In a batch or a trace the number of rows is fixed: the spare ones repeat a replica's hits,
        and have no weight.
        """
        return self._replicas.export(per_sample(self._replicas, self._runs.samples))

    @property
    def weights(self) -> Array:
        """The weight of each sample. They sum to 1."""
        replicas = self._replicas
        runs = self._runs
        each = runs.weights
        if each is None:
            each = distinct_rows(replicas) / replicas.xp.maximum(runs.hits, 1)[..., None]
        return replicas.export(per_sample(replicas, replicas.pooled.shares[..., None] * each))

    @property
    def durations(self) -> Floats:
        """The time that each sample's path took; None for an `Exceedance`."""
        return self._replicas.export(per_sample(self._replicas, self._runs.durations))

    def conditional_mean(self, function: Function = lambda x: x) -> Mean:
        """E[function(X) | event], with its standard error. `function` takes one sample."""
        if np.ndim(self.log_p):
            return jax.vmap(lambda result: result.conditional_mean(function))(self)
        return weighted_mean(replicas_of(self), self.samples, self.weights, function)

    @property
    def contributions(self) -> Any:
        """For a system, each component's share of the event, in the structure of the scores.

        In series it is the chance that the component has failed, given the event. In parallel all
        have, and it is the chance that this one has done so most narrowly.
        """
        if self._runs.contributions is None:
            raise ValueError("`contributions` are those of an `Exceedance` with a `system`.")
        xp = self._replicas.xp
        shares = self._replicas.pooled.shares

        def pooled(each: Floats) -> Floats:
            weights = shares.reshape(*shares.shape, *[1] * (each.ndim - shares.ndim))
            return xp.where(weights > 0, weights * each, 0).sum(shares.ndim - 1)

        return self._replicas.export(jax.tree.map(pooled, self._runs.contributions))

    def guide(self, problem: FirstPassage) -> Guide:
        """The `guide(t, x)` that a `WeightedEnsemble` learned, to plot or to give to another run.

        A result holds numbers and no code, so the guide takes its score from `problem`, which is
        the one that was estimated. With several replicas it is the first one's guide.
        """
        if not isinstance(problem, FirstPassage):
            raise TypeError(f"`problem` must be the run's `js.FirstPassage`, not {problem!r}.")
        if not isinstance(self._runs.fit, Learned) or not self._replicas.single:
            raise ValueError(
                "This is not the result of one run that learned a guide. `js.WeightedEnsemble` "
                "learns one unless it is given one, the state is one number, or the step is a "
                "black box. `js.placement.learn_guide` learns one for any paths."
            )
        return network_guide(jax.tree.map(lambda x: x[0], self._runs.fit), problem)

    def tail(self, x: Floats) -> Floats:
        """The probability that the same run gives to each threshold `x`, up to its own."""
        xp, pooled = tails.log_tail(self._replicas, x)
        return self._replicas.export(xp.exp(pooled.log_p))

    def tail_interval(self, x: Real, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """A pointwise band around `tail(x)`."""
        xp, pooled = tails.log_tail(self._replicas, x)
        low, high = uncertainty.log_interval(
            xp, pooled.log_p, pooled.variance, pooled.dof, confidence
        )
        # No run tells apart probabilities closer to 1 than a few particles.
        low = low - 4 / (self._request.n * self.replicas)
        ceiling = self.log_interval(confidence)[1]
        ceiling = xp.reshape(ceiling, (*np.shape(ceiling), *[1] * np.ndim(x)))
        return self._replicas.export(
            (xp.exp(low), xp.exp(xp.where(pooled.log_p == -xp.inf, ceiling, high)))
        )

    @property
    def warning(self) -> str | None:
        """What to beware of in one concrete result, or None."""
        if not self._replicas.single:
            raise ValueError(
                "`warning` describes one result. In a batch, read `status` and `reliable`."
            )
        status = Status(int(self.status))
        if status >= Status.NAN:
            return f"The run met a fault ({status.name}). With `throw=True` it gives the cause."
        notes = [advice(self._replicas, status), doubts_text(self._replicas)]
        if self._request.paths and status == Status.OK and self.cost == 0:
            side = "a fall" if self._request.event[0] == ">" else "a rise"
            other = "<=" if self._request.event[0] == ">" else ">="
            notes.append(
                "Every path starts at or past the threshold, so p = 1. For "
                f'{side} to the threshold, pass `event="{other}"`.'
            )
        return " ".join(notes).strip() or None

    def table_rows(self) -> list[tuple[str, str]]:
        request = self._request
        method = f"{request.method}, n = {request.n:,}"
        if (
            not all(hasattr(x, "dtype") for x in (self.log_p, self._runs.log_p))
            or self._replicas.xp is not np
        ):
            return [("method", method), ("log_p", str(self.log_p))]
        if self.replicas > 1:
            method += f", {self.replicas} replicas"
        if not self._replicas.single:
            return [
                ("p", np.array2string(np.asarray(self.p), precision=3, threshold=12)),
                ("reliable", f"{np.sum(self.reliable)} of {np.size(self.reliable)}"),
                ("method", method),
            ]
        rows = [
            ("p", scientific(float(self.log_p))),
            ("95% interval", bracket(*map(float, self.log_interval()))),
            ("relative error", f"{self.rel_error:.1%}" if self.rel_error < np.inf else "undefined"),
            ("cost", f"{self.cost:,} {'steps' if request.paths else 'score calls'}"),
            ("method", method if request.weighted else f"{method}, {len(self.levels)} levels"),
        ]
        if self.status == Status.BELOW_MINIMUM:
            rows[0] = ("p", "below `p_min`")
        if self._runs.contributions is not None and self.log_p > -np.inf:
            largest = sorted(named_numbers(self.contributions, "score"), key=lambda row: -row[1])
            shown = (f"{name} {share:.0%}" for name, share in largest[:_MOST_SHOWN])
            rows.append(("contributions", ", ".join(shown)))
        return rows + ([("warning", self.warning)] if self.warning else [])


def replicas_of(result: Result) -> Replicas:
    """What lies behind a result, for the rest of the package."""
    return Replicas(result.log_p, result._runs, result._request)
