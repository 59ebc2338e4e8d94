"""What `estimate` returns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import checks, precision, tails, uncertainty
from .formatting import Table, bracket, scientific
from .records import Record, static
from .status import Status
from .summary import Request, Run
from .tracing import like, trace
from .uncertainty import widen

_ADVICE = {
    Status.EXTINCT: "No particle reached the event, so p = 0 and only the interval's upper end "
    "informs. The event may be impossible; if not, raise `n`, or give the score more steps.",
    Status.BUDGET_SPENT: "The budget was spent before `rel_error` was reached. Raise `max_cost` "
    "or `max_replicas`.",
    Status.NOT_DIFFERENTIABLE: "The derivative is NaN: the score has atoms at the threshold, or a "
    "parameter acts only through jumps or through a part of the state that has no noise.",
}
_DOUBTS = uncertainty.Doubts(
    few_families="The hits descend from about {families:.1f} independent ancestors: too few for "
    "an interval. Raise `n` or `replicas`.",
    misled="The score or guide is a poor sign of which paths will succeed, so p may be far too "
    "low. Pass a better `guide` (see `js.placement.learn_guide`), or raise `n`.",
    stuck="The Markov chains stopped moving at some level; see `acceptance`. Try another `kernel`.",
    rounding="Rounding in {dtype} decides the event: inputs, states or scores overflow, underflow "
    "or move in steps too coarse for it, so p may be far off. {remedy}",
    coarse_draw="`step` or `start` compares a uniform draw with a chance too small for {dtype}, "
    'so that event comes at the wrong rate. Use `jax.random.bernoulli(key, p, mode="high")`, or '
    "turn on `jax_enable_x64`.",
    lost_number="{dtype} cannot hold the number {lost}, so p may be far off. {remedy}",
)


class Mean(NamedTuple):
    """An estimate of a mean, with its standard error."""

    value: Any
    std_error: Any


@jax.custom_jvp
def _undefined_slope(x: jax.Array) -> jax.Array:
    return jnp.zeros_like(x)


_undefined_slope.defjvp(lambda x, t: (_undefined_slope(x[0]), jnp.nan * t[0]))


class Result(Table, Record):
    """An estimate of a probability, with its uncertainty and its by-products.

    Outside a trace, figures are NumPy values, worked out in float64. Under `jax.vmap` each gains
    the batch axes in front. Only `p` and `log_p` have derivatives; those of the others are NaN.
    """

    log_p: Any
    """The natural logarithm of the estimate."""
    _runs: Run
    _request: Request = static()

    @property
    def _xp(self) -> Any:
        return uncertainty.namespace((self.log_p, self._runs.log_p))

    @property
    def _single(self) -> bool:
        """Whether this is one concrete result, whose arrays may be cut to their true length."""
        return self._xp is np and np.ndim(self.log_p) == 0

    @property
    def _pooled(self) -> uncertainty.Pooled:
        return uncertainty.pool(
            self._xp, self._runs.log_p, self._runs.variance, self._runs.families
        )

    def _plain(self, tree: Any) -> Any:
        """Figures on their way out: NumPy scalars, or tracers that have no silent derivative."""
        if self._xp is np:
            return jax.tree.map(lambda x: np.asarray(x)[()], tree)
        guard = _undefined_slope(jnp.asarray(self.log_p)).sum()
        return jax.tree.map(lambda x: x + guard if x.dtype.kind == "f" else x, tree)

    @property
    def p(self) -> Any:
        """The estimate. Inside a float32 trace it underflows below 1e-38, and `log_p` does not."""
        return self._xp.exp(widen(self._xp, self.log_p))

    @property
    def status(self) -> Any:
        """A `Status`; in a batch or a trace, an array of their numbers."""
        code = uncertainty.status(self._xp, self._runs)
        return Status(int(code)) if self._single else code

    @property
    def rel_error(self) -> Any:
        """The relative standard error of `p`; infinite when `p` is 0."""
        xp, log_p = self._xp, self._pooled.log_p
        error = xp.where(log_p == -xp.inf, xp.inf, xp.sqrt(self._pooled.variance))
        return self._plain(error)

    @property
    def ideal_rel_variance(self) -> Any:
        """The relative variance of `p` by the method's own formula, which assumes independent
        particles: Theorem 2 of Cerou and Guyader, or equations 6, 13 and 17 of Walter."""
        xp = self._xp
        return self._plain((self._pooled.shares**2 * xp.expm1(widen(xp, self._runs.ideal))).sum(-1))

    @property
    def families(self) -> Any:
        """The effective number of independent ancestors of the hits."""
        return self._plain(self._pooled.families)

    @property
    def replicas(self) -> int:
        """How many independent runs are pooled here."""
        return self._runs.log_p.shape[-1]

    @property
    def _doubts(self) -> uncertainty.Doubts:
        return uncertainty.doubts(self._xp, self._runs, self._pooled, self._request)

    @property
    def reliable(self) -> Any:
        """False when the run's own diagnostics say not to trust its interval."""
        xp = self._xp
        sound = xp.isfinite(self._pooled.log_p) & ~functools.reduce(xp.logical_or, self._doubts)
        return bool(sound) if self._single else sound

    @property
    def cost(self) -> Any:
        """Score calls or process steps, replays included. Inside a trace it is a float."""
        words = self._xp.asarray(self._runs.cost, np.int64 if self._xp is np else float)
        total = (words[..., 0] * words.dtype.type(2**32) + words[..., 1]).sum(-1)
        return int(total) if self._single else total

    @property
    def lane_use(self) -> Any:
        """The share of the lanes' steps that advanced a path."""
        return self.cost / self._xp.maximum(widen(self._xp, self._runs.lane_steps).sum(-1), 1)

    def log_interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The logarithms of the ends of `interval`, which never underflow."""
        xp, runs, pooled = self._xp, self._runs, self._pooled
        low, high = uncertainty.log_interval(xp, *pooled[:3], confidence)
        bound = uncertainty.extinct_bound(xp, runs, confidence)
        high = xp.where(pooled.log_p == -xp.inf, bound, high)
        trials = widen(xp, runs.trials)
        ends = uncertainty.wilson(
            xp, xp.exp(pooled.log_p), xp.maximum(trials.sum(-1), 1), confidence
        )
        binomial = xp.all(trials > 0, -1)
        with np.errstate(divide="ignore"):
            low, high = (
                xp.where(binomial, xp.log(a), b) for a, b in zip(ends, (low, high), strict=True)
            )
        return self._plain((low, high))

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval for the probability. Trust it where `reliable` is true."""
        low, high = self.log_interval(confidence)
        return self._xp.exp(low), self._xp.exp(high)

    def _per_level(self, table: Any, offset: int) -> Any:
        xp = self._xp
        row = xp.asarray(table)[..., 0, offset : table.shape[-1] - 1 + offset]
        used = xp.arange(row.shape[-1]) < xp.asarray(self._runs.stages)[..., :1] - 1
        return self._plain(row[used] if self._single else xp.where(used, row, xp.nan))

    @property
    def levels(self) -> Any:
        """The first replica's intermediate thresholds; in a batch or a trace, padded with NaN."""
        return self._request.sign * self._per_level(self._runs.levels, 0)

    @property
    def acceptance(self) -> Any:
        """The share of Markov moves accepted above each of `levels`; NaN where too few were."""
        return self._per_level(self._runs.acceptance, 1)

    def _per_sample(self, tree: Any) -> Any:
        xp, batch = self._xp, np.ndim(self.log_p)
        rows = jax.tree.map(
            lambda x: xp.asarray(x).reshape(*x.shape[:batch], -1, *x.shape[batch + 2 :]), tree
        )
        if self._single:
            distinct = self._distinct.ravel()
            return jax.tree.map(lambda x: x[distinct], rows)
        return rows

    @property
    def _distinct(self) -> Any:
        rows = self._xp.arange(self._runs.founders.shape[-1])
        return rows < self._xp.asarray(self._runs.hits)[..., None]

    @property
    def samples(self) -> Any:
        """Inputs in the event, or the states at which paths reached it, in the user's units.

        In a batch or a trace the number of rows is fixed: the spare ones repeat a replica's hits,
        and have no weight.
        """
        return self._plain(self._per_sample(self._runs.samples))

    @property
    def weights(self) -> Any:
        """The weight of each sample. They differ only between replicas."""
        each = self._pooled.shares / self._xp.maximum(self._xp.asarray(self._runs.hits), 1)
        return self._plain(self._per_sample(self._distinct * each[..., None]))

    @property
    def durations(self) -> Any:
        """The time that each sample's path took; None for an `Exceedance`."""
        return self._plain(self._per_sample(self._runs.durations))

    def conditional_mean(self, function: Callable[[Any], Any] = lambda x: x) -> Mean:
        """E[function(X) | event], with its standard error. `function` takes one sample."""
        if np.ndim(self.log_p):
            return jax.vmap(lambda result: result.conditional_mean(function))(self)
        xp, samples, weights = self._xp, self.samples, self.weights
        if self._single and not weights.size:
            raise ValueError("No sample reached the event, so there is no conditional mean.")
        one = like(jax.tree.map(lambda x: x[0], samples))
        remedy = "Write it with `jax.numpy`, or average it over `samples` with `weights` yourself."
        values = jax.vmap(trace("function", function, one, remedy=remedy))(samples)
        n = self._request.n
        groups = self._per_sample(self._runs.founders + n * xp.arange(self.replicas)[:, None])
        if self._single:
            groups = np.unique(groups, return_inverse=True)[1]
        count = groups.size if self._single else n * self.replicas
        leaves, structure = jax.tree.flatten(values)
        pairs = [uncertainty.grouped_mean(xp, widen(xp, v), weights, groups, count) for v in leaves]
        none = xp.where(weights.sum() > 0, 0, xp.nan)
        return Mean(
            jax.tree.unflatten(structure, [mean + none for mean, _ in pairs]),
            jax.tree.unflatten(structure, [xp.sqrt(variance) + none for _, variance in pairs]),
        )

    def _log_tail(self, x: Any) -> tuple[Any, uncertainty.Pooled]:
        if self._request.guided:
            raise ValueError(
                "`tail` reads the levels of the score, and this run ordered its paths by a "
                "`guide`. Run it without one, or once for each threshold."
            )
        x = checks.numbers("x", x, lambda x: ~np.isnan(x), "a number")
        xp, runs = uncertainty.namespace((x, self.log_p, self._runs.log_p)), self._runs
        # In the run's own precision, so that the threshold itself falls on its knot.
        levels = widen(xp, (self._request.sign * xp.ravel(x)).astype(runs.levels.dtype))
        beyond = levels[:, None] > widen(xp, runs.goal)[..., None, :]
        if xp is np and beyond.any():
            raise ValueError(
                "`x` lies beyond the threshold, where this run did not go. Estimate again with "
                "the furthest `x` as the threshold."
            )
        strict = not self._request.event.endswith("=")
        log_p, variance = tails.over_runs(
            xp,
            lambda curve, x: tails.read(xp, curve, x, strict),
            "(m),(m)",
            tails.flatten(xp, runs.curve),
            levels,
            "(m)",
        )
        log_p, variance = xp.swapaxes(log_p, -1, -2), xp.swapaxes(variance, -1, -2)
        log_p = xp.where(beyond | xp.isnan(runs.log_p)[..., None, :], xp.nan, log_p)
        # Lower down, more families are alive: at least as many as a tenth of the variance allows.
        families = xp.maximum(runs.families[..., None, :], 0.1 / xp.maximum(variance, 1e-9))
        pooled = uncertainty.pool(xp, log_p, variance, families)
        shape = (*np.shape(self.log_p), *np.shape(x))
        return xp, pooled._replace(
            **{k: getattr(pooled, k).reshape(shape) for k in pooled._fields[:3]}
        )

    def tail(self, x: Any) -> Any:
        """The probability that the same run gives to each threshold `x`, up to its own."""
        xp, pooled = self._log_tail(x)
        return self._plain(xp.exp(pooled.log_p))

    def tail_interval(self, x: Any, confidence: float = 0.95) -> tuple[Any, Any]:
        """A pointwise band around `tail(x)`."""
        xp, pooled = self._log_tail(x)
        low, high = uncertainty.log_interval(xp, *pooled[:3], confidence)
        # No run tells apart probabilities closer to 1 than a few particles.
        low = low - 4 / (self._request.n * self.replicas)
        ceiling = self.log_interval(confidence)[1]
        ceiling = xp.reshape(ceiling, (*np.shape(ceiling), *[1] * np.ndim(x)))
        return self._plain((xp.exp(low), xp.exp(xp.where(pooled.log_p == -xp.inf, ceiling, high))))

    @property
    def warning(self) -> str | None:
        """What to beware of in one concrete result, or None."""
        if not self._single:
            raise ValueError(
                "`warning` describes one result. In a batch, read `status` and `reliable`."
            )
        if self.status >= Status.NAN:
            return (
                f"The run met a fault ({self.status.name}). With `throw=True` it gives the cause."
            )
        notes = [_ADVICE[self.status]] if self.status else []
        notes.append(self._doubts_text)
        if self._request.paths and self.status == Status.OK and self.cost == 0:
            side = "a fall" if self._request.event[0] == ">" else "a rise"
            other = "<=" if self._request.event[0] == ">" else ">="
            notes.append(
                "Every path starts at or past the threshold, so p = 1. For "
                f'{side} to the threshold, pass `event="{other}"`.'
            )
        return " ".join(notes).strip() or None

    @property
    def _doubts_text(self) -> str:
        doubts, dtype = self._doubts, self._runs.log_p.dtype
        if self.status == Status.EXTINCT:
            doubts = doubts._replace(few_families=False, misled=False, stuck=False)
        found = (text for text, holds in zip(_DOUBTS, doubts, strict=True) if holds)
        return " ".join(found).format(
            families=self.families,
            dtype=dtype,
            lost=self._request.lost,
            remedy=precision.remedy(dtype),
        )

    def _rows(self) -> list[tuple[str, str]]:
        request = self._request
        method = f"{request.method}, n = {request.n:,}"
        if (
            not all(hasattr(x, "dtype") for x in (self.log_p, self._runs.log_p))
            or self._xp is not np
        ):
            return [("method", method), ("log_p", str(self.log_p))]
        if self.replicas > 1:
            method += f", {self.replicas} replicas"
        if not self._single:
            return [
                ("p", np.array2string(self.p, precision=3, threshold=12)),
                ("reliable", f"{self.reliable.sum()} of {self.reliable.size}"),
                ("method", method),
            ]
        rows = [
            ("p", scientific(float(self.log_p))),
            ("95% interval", bracket(*self.log_interval())),
            ("relative error", f"{self.rel_error:.1%}" if self.rel_error < np.inf else "undefined"),
            ("cost", f"{self.cost:,} {'steps' if request.paths else 'score calls'}"),
            ("method", f"{method}, {len(self.levels)} levels"),
        ]
        return rows + ([("warning", self.warning)] if self.warning else [])
