"""Learning an importance function whose level sets approach those of the committor.

The committor h(x), the chance of the event from x, satisfies h(x) = E[h(Y); alive], where Y is
the path at its next level. Pilot runs give such pairs, and log h is fitted to them by temporal
differences under the loss y / h + log h. Its minimum is the mean of y, like that of squared error,
but it weighs a state where h is 1e-9 as much as one where it is 0.5.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from ..core import checks
from ..core.formatting import Table
from ..core.records import Record, evolve, static
from ..core.status import ReliabilityWarning, Status
from ..core.tracing import Traced, like, real_scalar, trace
from ..core.types import Floats, Function, Real, Tree, real
from ..engine.arrays import indices, take
from ..problems.kinds import FirstPassage
from ..results.result import Result
from ..run.stepwise import StepwiseRun
from .pilots import ResampleAll, died_out, stepwise

_KEEP = 0.4
_WIDTH = 16
_DECAY = 0.05
_BATCH = 512
_ROWS = 2**16
"""Pairs drawn from each round for training."""


class Network(Record):
    """Two hidden layers beside a linear map, on the standardised state, score and time."""

    score: Function
    centre: Real
    scale: Any
    timed: bool = static()

    @staticmethod
    def decaying(params: Tree) -> Tree:
        """Which parameters decay in training: all but the linear map.

        Where no recent pilot went, the guide is then nearly linear. A hollow left there would keep
        later pilots away, and so never be filled.
        """
        return {**jax.tree.map(lambda _: True, params), "linear": False}

    def features(self, t: Any, x: Tree) -> Array:
        parts = (x, self.score(x), t if self.timed else ())
        return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, real()), parts))[0]

    def __call__(self, params: Any, t: Any, x: Tree) -> Array:
        hidden = inputs = (self.features(t, x) - self.centre) / self.scale
        for weights, biases in params["layers"]:
            hidden = hidden @ weights + biases
            hidden = (hidden + jnp.sqrt(hidden**2 + 1)) / 2  # A smooth ramp, cheaper than softplus.
        return hidden @ params["output"] + inputs @ params["linear"]


class Guide(Table, Record):
    """A learned `guide(t, x)`: an estimate of the log probability of the event from `x`.

    Args:
        family: `family(params, t, x)`, the log probability up to scale and offset.
        params: The fitted parameters of the family.
        line: The slope and offset that turn the family's value into a log probability.
        cost: The steps that training simulated.

    Examples:
        >>> import jaxsplit as js
        >>> guide = js.placement.Guide(lambda a, t, x: a * x, params=2.0, line=(1.0, -8.0), cost=0)
        >>> float(guide(0.0, 3.0))
        -2.0
    """

    family: Function
    params: Tree
    """The fitted parameters of the family."""
    line: Any
    """The slope and offset that turn the family's value into a log probability."""
    cost: Any
    """The steps that training simulated."""

    def __call__(self, t: Any, x: Tree) -> Array:
        value = real_scalar("family", self.family(self.params, t, x))
        return self.line[0] * value + self.line[1]

    def table_rows(self) -> list[tuple[str, str]]:
        count = sum(np.size(leaf) for leaf in jax.tree.leaves(self.params))
        return [("parameters", f"{count:,}"), ("training cost", f"{self.cost} steps")]


class _Pairs(NamedTuple):
    """Where particles were born, and where they crossed the next level if they did."""

    before: Any
    after: Any
    alive: Floats
    hit: Floats
    log_mean: Floats
    """The mean committor of the particle's generation, by the run's own estimate."""


class _Trial(NamedTuple):
    guide: Guide | None
    pairs: _Pairs
    result: Result


def _collect(run: StepwiseRun, generator: np.random.Generator) -> _Pairs:
    space: Any = run.job.space
    rounds = []
    goal = np.asarray(space.goal)
    last = None

    def place(point: Any) -> Tree:
        return space.passage.dynamics.time(point.step, point.state), space.passage.dynamics.observe(
            point.state
        )

    for before, after in run:
        birth = after.particles.body.birth
        if last is not None:
            child = np.full(birth.step.size, -1)
            child[before.offspring.parents] = np.arange(birth.step.size)
            crossed = jax.tree.map(lambda x, rows=child: x[rows], birth)
            alive = child >= 0
            rounds.append(
                _Pairs(last[0], place(crossed), alive, alive & (crossed.level >= goal), last[1])
            )
        last = place(birth), np.full(birth.step.size, -before.history.log_weight.value)
    assert last is not None
    # A run that died out is taken to have ended in the event, to draw the next one further.
    hit = (after.particles.level >= goal) | (after.history.status == Status.EXTINCT)
    rounds.append(_Pairs(last[0], last[0], hit, hit, last[1]))
    pairs = jax.tree.map(lambda *x: np.concatenate(x), *rounds)
    pairs = pairs._replace(log_mean=pairs.log_mean + after.history.log_weight.value)
    rows = generator.integers(len(pairs.hit), size=_ROWS)
    return jax.tree.map(lambda x: x[rows], pairs)


@functools.partial(jax.jit, static_argnums=(4, 7))
def _train(
    key: Array,
    model: Traced,
    weights: Any,
    pairs: _Pairs,
    steps: int,
    warm: Array,
    rate: Array,
    network: bool,
) -> Any:
    """Fit `model(weights, t, x)`: for `warm` steps to the generations' means, then to itself."""
    import optax

    decaying = Network.decaying(weights[0]) if network else False, False
    optimiser = optax.chain(
        optax.clip_by_global_norm(10.0),
        optax.adamw(
            optax.cosine_decay_schedule(rate, steps, 0.02), weight_decay=_DECAY, mask=decaying
        ),
    )
    values = jax.vmap(model, (None, 0, 0))
    # Without a floor, a value and its target can chase each other down for ever.
    floor = pairs.log_mean.min() - 7

    def loss(weights: Array, batch: _Pairs, warming: Array) -> Array:
        value = values(weights, *batch.before)
        onward = jnp.where(batch.hit, 0, jnp.minimum(values(weights, *batch.after), 0))
        target = jnp.maximum(jnp.where(batch.alive, onward, floor), floor)
        error = jnp.where(
            warming, value - batch.log_mean, -jnp.expm1(jnp.minimum(target - value, 5))
        )
        return jnp.mean(lax.stop_gradient(error) * value)

    def step(carry: Any, index: Array) -> Any:
        weights, state = carry
        rows = jax.random.randint(jax.random.fold_in(key, index), (_BATCH,), 0, pairs.hit.size)
        slope = jax.grad(loss)(weights, take(pairs, rows), index < warm)
        updates, state = optimiser.update(slope, state, weights)
        return (optax.apply_updates(weights, updates), state), None

    return lax.scan(step, (weights, optimiser.init(weights)), indices(steps))[0][0]


def _network(problem: FirstPassage, pairs: _Pairs, timed: bool, generator: Any) -> tuple[Any, Any]:
    network = Network(problem.score, 0.0, 1.0, timed)
    features = np.asarray(jax.vmap(network.features)(*pairs.before))
    size = features.shape[1]
    spread = features.std(0)
    params = {
        "layers": [
            (generator.normal(size=(rows, _WIDTH)) / rows**0.5, generator.normal(size=_WIDTH))
            for rows in (size, _WIDTH)
        ],
        "output": np.zeros(_WIDTH),
        "linear": np.linalg.lstsq(
            (features - features.mean(0)) / np.where(spread > 0, spread, 1), pairs.log_mean
        )[0],
    }
    return evolve(network, centre=features.mean(0), scale=np.where(spread > 0, spread, 1)), params


def _start(family: Function, params: Tree, pairs: _Pairs) -> Guide:
    """The family, scaled and shifted to fit the generations' means."""
    params = jax.tree.map(lambda x: jnp.asarray(checks.numbers("params", x), real()), params)
    guide = Guide(family, params, jnp.array([1.0, 0.0], real()), 0)
    one = like(jax.tree.map(lambda x: x[0], pairs.before))
    values = np.asarray(jax.vmap(trace("family", guide, *one))(*pairs.before), float)
    slope = np.std(pairs.log_mean) / values.std() if values.std() > 0 else 1.0
    line = [slope, pairs.log_mean.mean() - slope * values.mean()]
    return evolve(guide, line=jnp.array(line, real()))


def learn_guide(
    key: jax.Array,
    problem: FirstPassage,
    family: Function | None = None,
    params: Tree = None,
    *,
    n: int = 2000,
    rounds: int = 4,
    steps: int = 4000,
    learning_rate: float = 0.01,
    timed: bool | None = None,
) -> Guide:
    """Learn a `guide` for the paths of `problem`, from pilot runs.

    Each round fits the guide to the pilots so far, and runs another under it. The pilots' random
    numbers are their own, so an estimate under the result is unbiased, with the same key too.

    Args:
        key: A JAX random key.
        problem: A `FirstPassage`.
        family: `family(params, t, x)`, your own form of the log committor, up to scale and offset.
            The default is a small network.
        params: The family's starting parameters, a pytree of floats.
        n: Particles in each pilot.
        rounds: How many times the guide is fitted, and tried in a new pilot.
        steps: Steps of Adam in each round.
        learning_rate: That of the first step. It falls from there.
        timed: Whether the default network sees the time; by default, if there is a horizon.

    Returns:
        The `Guide` whose pilot did best.

    Examples:
        >>> import jax, jaxsplit as js
        >>> queue = js.models.queue_overflow(8).problem
        >>> effort = {"n": 300, "rounds": 1, "steps": 200}
        >>> key = jax.random.key(0)
        >>> guide = js.placement.learn_guide(key, queue, lambda a, t, n: a * n, 1.0, **effort)
        >>> bool(guide(0, 7) > guide(0, 2))
        True
    """
    if not isinstance(problem, FirstPassage):
        raise TypeError("`problem` must be a `js.FirstPassage`: a guide orders paths.")
    if (family is None) != (params is None) or (family is not None and timed is not None):
        raise ValueError(
            "Pass `family` together with its `params`. For the default network leave both out; "
            "only that takes `timed`."
        )
    if family is not None:
        checks.function("family", family, "family(params, t, x)")
    rounds = checks.integer("rounds", rounds)
    steps = checks.integer("steps", steps)
    rate = checks.scalar("learning_rate", learning_rate, checks.positives)
    generator = np.random.default_rng(np.asarray(checks.key(key)))

    def keys() -> Array:
        return jax.random.key(generator.integers(2**31))

    def trial(guide: Guide | None) -> _Trial:
        run = stepwise("learn_guide", keys(), problem, ResampleAll(n, _KEEP, guide=guide))
        return _Trial(guide, _collect(run, generator), run.result())

    trials = [trial(None)]
    if family is None:
        timed = problem.horizon is not None if timed is None else timed
        family, params = _network(problem, trials[0].pairs, timed, generator)
    guide = _start(family, params, trials[0].pairs)
    weights = (guide.params, guide.line)
    one = like(take(trials[0].pairs.before, jnp.int32(0)))
    model = trace("family", Partial(_value, guide.family), like(weights), *one)
    for number in range(rounds):
        # A poor guide's pilot misses rare successes, which would teach that there are none.
        merits = list(map(_merit, trials))
        sound = [t.pairs for t, x in zip(trials, merits, strict=True) if x >= max(merits) / 2]
        # The latest three pilots, or repeats of them, so that training compiles once.
        pool = jax.tree.map(lambda *x: np.concatenate(x), *(sound[::-1] * 3)[:3])
        warm = jnp.int32(steps // 10 * (number == 0))
        weights = _train(
            keys(),
            model,
            weights,
            pool,
            steps,
            warm,
            real().type(rate),
            isinstance(family, Network),
        )
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(weights)):
            raise ValueError(
                "Training came to NaN. Lower `learning_rate`, and check that `family` and its "
                "gradient are finite on every state."
            )
        trials.append(trial(evolve(guide, params=weights[0], line=weights[1])))
    return _best(trials)


def _merit(trial: _Trial) -> float:
    return trial.result.families * (trial.result.status == Status.OK)


def _best(trials: list[_Trial]) -> Guide:
    """The last guide whose pilot kept nearly as many families as any other's."""
    families = list(map(_merit, trials[1:]))
    if not max(families):
        raise died_out("learn_guide")
    best = [t for t, x in zip(trials[1:], families, strict=True) if x > max(families) / 1.5][-1]
    if not best.result.reliable:
        warnings.warn(
            "Even the best guide's pilot was not reliable. Raise `n` or `rounds`.",
            ReliabilityWarning,
            stacklevel=3,
        )
    assert best.guide is not None
    return evolve(best.guide, cost=sum(t.result.cost for t in trials))


def _value(family: Function, weights: Any, t: Array, x: Tree) -> Array:
    return Guide(family, weights[0], weights[1], 0)(t, x)
