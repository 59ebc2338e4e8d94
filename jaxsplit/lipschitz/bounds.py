"""The entry point, and what it returns."""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..base import checks
from ..base.formatting import Table
from ..base.records import Record, stored
from ..base.status import ReliabilityWarning
from ..base.types import FilePath, Floats, Function, Real, Tree
from ..files import archive
from ..processes.problems import EVENTS, orient
from ..results import uncertainty
from ..run.arguments import refuse_tracers
from .calls import Caller, Constant
from .domain import Domain
from .masses import MIXED, Exact, Sampled
from .tree import INSIDE, OUTSIDE, SPLIT, UNCERTAIN, CubeTree

_MOST_CUBES = 2**24
_UNMIXED = 10 * MIXED
"""Chains aim at `MIXED`. Those that end ten times as far from mixing are doubted."""
_UNSEEN_PARTS = 20
"""The cubes in which no sample fell may hold one part in this many of the upper bound."""
_ERROR_PARTS = 3
"""A standard error over one part in this many of the bound comes from fewer than ten samples."""


@stored("History", "lower upper")
class History(NamedTuple):
    """The bounds after each call."""

    lower: Floats
    upper: Floats


@stored("Cubes", "low high label mass")
class Cubes(NamedTuple):
    """The leaves of the tree, one a row. `label` is 1 inside, 0 uncertain and -1 outside."""

    low: Floats
    high: Floats
    label: Floats
    mass: Floats


@stored("Bounds", "history cubes points scores std_errors outside reused _unseen _unmixed")
class Bounds(Table, Record):
    """Bounds on a probability. With exact masses they are certain; otherwise they are estimates.

    Examples:
        >>> import jaxsplit as js
        >>> bounds = js.lipschitz_bounds(abs, js.inputs.Uniform(), 0.9, lipschitz=1, budget=12)
        >>> bool(bounds.lower <= 0.1 <= bounds.upper), bounds.calls
        (True, 12)
    """

    history: History
    cubes: Cubes
    points: Floats
    """Where the score was called, in order, with the inputs flattened to one row each."""
    scores: Floats
    std_errors: Floats
    """The standard errors of `lower` and `upper`; zero with exact masses."""
    outside: Real
    """The probability outside the box, which `upper` includes."""
    reused: int
    """How many of the calls came from the checkpoint."""
    _unseen: Real
    _unmixed: Real

    @property
    def lower(self) -> float:
        """The probability of the cubes that lie inside the event."""
        return float(self.history.lower[-1])

    @property
    def upper(self) -> float:
        """The probability of everything that is not known to lie outside the event."""
        return float(self.history.upper[-1])

    @property
    def calls(self) -> int:
        """The number of points scored."""
        return len(self.scores)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The bounds, widened by the error of sampled masses (Remark 4.6)."""
        low, high = uncertainty.deviations(np, confidence) * self.std_errors
        # What no sample fell in may still hold a few samples' worth.
        high += -math.log((1 - confidence) / 2) * self._unseen
        return float(max(self.lower - low, 0)), float(min(self.upper + high, 1))

    @property
    def warning(self) -> str | None:
        """What to beware of, or None."""
        if self._unmixed > _UNMIXED:
            return (
                "The density is too peaked within some cube for its chains to have mixed, so the "
                "masses may be biased. Raise `steps`, or narrow `box`."
            )
        if (
            self._unseen > self.upper / _UNSEEN_PARTS
            or self.std_errors[1] > self.upper / _ERROR_PARTS
        ):
            return (
                "Too few samples fell where the event may lie, so `upper` may be too low. Read "
                "`interval()`, or raise `n`."
            )
        return None

    @property
    def reliable(self) -> bool:
        """False when sampled masses are not to be trusted."""
        return self.warning is None

    def table_rows(self) -> list[tuple[str, str]]:
        rows = [("lower", f"{self.lower:.6g}"), ("upper", f"{self.upper:.6g}")]
        if self.std_errors.any() or self._unseen:
            rows.append(("95% interval", "[{:.6g}, {:.6g}]".format(*self.interval())))
        if self.outside:
            rows.append(("outside the box", f"{self.outside:.3g}"))
        rows.append(("calls", f"{self.calls:,}"))
        return rows + ([("warning", self.warning)] if self.warning else [])


def _summarise(tree: CubeTree, reused: int) -> Bounds:
    masses = tree.masses
    labels = tree.rows["label"]
    least, most, outside, draws = masses.coverage
    lower, upper = tree.history()
    leaves = np.nonzero(labels != SPLIT)
    cubes = Cubes(*tree.box(*tree.cube(*leaves)), labels[leaves], most * tree.rows["mass"][leaves])
    variances = np.zeros(2)
    unseen = 0.0
    if masses.n:
        variances += [tree.variance(np.isin(labels, x)) for x in (INSIDE, (INSIDE, UNCERTAIN))]
        empty = (cubes.mass == 0) & (cubes.label != OUTSIDE)
        unseen = tree.rows["ceiling"][leaves][empty].sum()
    if draws:
        variances += outside * (1 - outside) / draws * np.array([lower[-1], 1]) ** 2
        unseen += 1 / draws
    history = History(least * lower, np.minimum(most * upper + outside, 1))
    points = tree.calls["point"].copy()
    scores = tree.calls["score"].copy()
    return Bounds(
        history=history,
        cubes=cubes,
        points=points,
        scores=scores,
        std_errors=np.sqrt(variances),
        outside=outside,
        reused=reused,
        _unseen=unseen,
        _unmixed=masses.unmixed,
    )


def _masses(
    domain: Domain, kind: str | None, key: Array | None, n: int | None, steps: int | None
) -> Exact | Sampled:
    if kind is None:
        kind = "exact" if domain.independent else "sampled"
    checks.choice("masses", kind, ("exact", "sampled"))
    if kind == "sampled":
        if key is None:
            raise ValueError(
                "These cubes' masses are found by sampling, so pass `key=jax.random.key(0)`."
            )
        n = checks.integer("n", 100_000 if n is None else n, 10)
        steps = None if steps is None else checks.integer("steps", steps)
        return Sampled(domain, checks.key(key), n, steps)
    if not domain.independent:
        raise ValueError('`masses="exact"` needs independent inputs. Use `masses="sampled"`.')
    if n is not None or steps is not None:
        raise ValueError(
            '`n` and `steps` apply to `masses="sampled"`, and these masses are exact. Pass that '
            "too, or leave them out."
        )
    return Exact(domain)


def _require_room(domain: Domain, budget: int) -> None:
    if domain.size > math.log2(budget):
        raise ValueError(
            f"A cube in {domain.size} dimensions has 2**{domain.size} children, which do not fit "
            f"`budget={budget}`. Raise it, or use `js.estimate`, which suits many inputs."
        )
    if budget * 2**domain.size > _MOST_CUBES:
        raise ValueError(
            f"`budget={budget}` in {domain.size} dimensions could make more than the limit of "
            f"{_MOST_CUBES:,} cubes. Lower it, or use `js.estimate`."
        )


def lipschitz_bounds(
    score: Function,
    inputs: Tree,
    threshold: float,
    *,
    lipschitz: Tree,
    budget: int,
    key: jax.Array | None = None,
    event: str = ">=",
    box: tuple[Tree, Tree] | None = None,
    order: str = "mass",
    width: float | None = None,
    batch: int | None = None,
    masses: str | None = None,
    n: int | None = None,
    steps: int | None = None,
    checkpoint: FilePath | None = None,
) -> Bounds:
    """Bounds on P[score(X) `event` threshold], from at most `budget` calls to the score.

    The box is halved along every input, again and again. A cube is inside or outside the event
    when the score at its centre is further from the threshold than the constant lets it move
    within the cube (Bernard et al., Definition 3.1). Only uncertain cubes are split.

    Args:
        score: `score(x)` for one input: JAX code, or any code inside `js.blackbox`.
        inputs: Continuous laws, as in `Exceedance`.
        threshold: The score at the edge of the event.
        lipschitz: One number L, with |g(x) - g(y)| <= L max |x_i - y_i|; or one for each input,
            with |g(x) - g(y)| <= sum L_i |x_i - y_i|. Both are in the inputs' own units.
        budget: The most calls to make, counting those reused from `checkpoint`.
        key: For sampled masses.
        event: One of `">="`, `">"`, `"<="` and `"<"`.
        box: `(low, high)`, each one number or one for each input. By default the inputs' range.
        order: `"mass"` scores the most probable uncertain cube first. `"level"` is the paper's.
        width: Stop once `upper - lower` is this small.
        batch: Cubes scored together. By default one for each worker of a black box.
        masses: `"exact"`, the default for independent inputs, or `"sampled"` (section 4.2).
        n: Metropolis chains for each split cube: 100,000 by default.
        steps: Moves of each chain. By default they run until they have mixed.
        checkpoint: A file that gains each call as it completes. Later runs reuse them, with any
            threshold, constant or budget.

    Returns:
        `Bounds`, with `lower` and `upper`.

    Examples:
        >>> import jaxsplit as js
        >>> example = js.models.lipschitz_example().problem
        >>> call = example.score, example.inputs, 1.3
        >>> bounds = js.lipschitz_bounds(*call, lipschitz=1.61, budget=30)
        >>> f"{bounds.lower:.3g} <= p <= {bounds.upper:.3g}"
        '0.00208 <= p <= 0.00208'

    References:
        Bernard, Cohen, Guyader and Malrieu, "Recursive estimation of a failure probability for a
        Lipschitz function".
    """
    checks.function("score", score, "score(x)")
    checks.choice("event", event, EVENTS)
    checks.choice("order", order, ("mass", "level"))
    refuse_tracers("lipschitz_bounds", threshold, inputs, lipschitz)
    threshold = checks.scalar("threshold", threshold)
    budget = checks.integer("budget", budget)
    width = -math.inf if width is None else checks.scalar("width", width, checks.positives)
    batch = None if batch is None else checks.integer("batch", batch)
    path = None if checkpoint is None else archive.as_path("checkpoint", checkpoint)
    domain = Domain(inputs, box)
    _require_room(domain, budget)
    constant = Constant(domain, lipschitz)
    weigher = _masses(domain, masses, key, n, steps)
    caller = Caller(score, domain, path)
    tree = CubeTree(domain, weigher, order == "level")
    least, most, outside, _ = weigher.coverage
    while tree.heap and (calls := len(tree.calls)) < budget:
        size = min(batch or caller.batch(calls), budget - calls)
        tree.grow(size, caller, constant, orient(event), threshold)
        if most * (tree.lower + tree.gap) + outside - least * tree.lower <= width:
            break
    if not len(tree.calls):
        raise ValueError("`box` holds none of the inputs' probability. Move it to where they lie.")
    constant.test_neighbours(tree.calls["point"], tree.calls["score"])
    bounds = _summarise(tree, caller.reused)
    if bounds.warning:
        warnings.warn(bounds.warning, ReliabilityWarning, stacklevel=2)
    return bounds
