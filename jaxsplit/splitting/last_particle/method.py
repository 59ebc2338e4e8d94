"""The last-particle algorithm, with Walter's three estimators."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array, lax

from ...base import checks
from ...base.arrays import count
from ...base.noise import Stream
from ...base.records import set_fields, static
from ...base.status import Status
from ...base.types import Function, real
from ...kernels.kernel import Kernel, Rejection
from ..method import Method
from ..outcome import Run
from ..space import Particles, Space
from ..stages import initialise, level_capacity, mutate, summarise
from ..state import State, stop
from . import rounds_of_walks
from .rounds_of_walks import WalkRules, WalkState


class LastParticle(Method[WalkState]):
    """`n` increasing random walks, merged into one estimator (Walter, "Rare event simulation and
    splitting for discontinuous random variables").

    A walk moves from level x to a draw of the score given that it is above x (strict) or at
    least x (non-strict). If r moves in all leave from one value, that value contributes

    - `"non_strict"`: (n - 1) / (n - 1 + r), which has the least variance (equation 13);
    - `"strict"`: 1 - r / n, which takes the fewest moves (equation 16);
    - `"poisson"`: (1 - 1/n) for each move of the non-strict walk that sets a record among
      uniform draws, which has the same law as on a continuous score (equation 18).

    Walks move in rounds. The lowest `batch` of them move together until they have passed the
    highest of them, each above its own level, from starting points among all `n`.

    Args:
        n: The number of walks.
        estimator: Which of the three gives `p`. A non-strict run reports both of its own.
        guide: `guide(t, x)` orders paths in place of the score. It never changes the event.
        kernel: How inputs are moved; see `js.kernels`.
        batch: Walks in a round; by default a quarter of them.
        pool: On an atom, every draw becomes a starting point until there are `pool * n`. From then
            on a draw replaces the point that it started from.
        max_tries: More moves than this for each walk, on average on one atom, is a fault. If no
            walk has left the atom after a tenth of them, the run is extinct.
        max_levels: More rounds than this is a fault. The default reaches p = 1e-100.
        lanes: How many particles advance together. It affects speed alone.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsplit as js
        >>> problem = js.Exceedance(jnp.floor, js.inputs.Normal(), 3)
        >>> result = js.estimate(jax.random.key(0), problem, js.LastParticle(1000))
        >>> result.atoms.values[-3:].tolist(), sorted(result.estimators)
        ([0.0, 1.0, 2.0], ['non_strict', 'poisson'])
    """

    _: KW_ONLY
    estimator: str = static(default="non_strict")
    guide: Function | None = None
    kernel: Kernel | Rejection | None = None
    batch: int | None = static(default=None)
    pool: int = static(default=2)
    max_tries: int = static(default=3000)
    max_levels: int | None = static(default=None)
    lanes: int | None = static(default=None)
    least_n = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("estimator", self.estimator, ("non_strict", "strict", "poisson"))
        set_fields(self, pool=checks.integer("pool", self.pool, most=(2**31 - 1) // self.n))
        set_fields(self, max_tries=checks.integer("max_tries", self.max_tries, 10))
        if self.batch is not None:
            set_fields(self, batch=checks.integer("batch", self.batch, most=self.n // 2))

    @property
    def rules(self) -> WalkRules:
        batch = self.batch or max(1, self.n // 4)
        return WalkRules(self.n, batch, self.pool * self.n, self.estimator)

    def init(self, space: Space, stream: Stream, log_p_stop: Array) -> State[WalkState]:
        batch = self.rules.batch
        # A round that stops short of an atom is followed by the atom's own, hence twice as many.
        rounds = level_capacity(self.max_levels, (1 - batch / self.n) ** 0.5)
        state = initialise(space, stream, self.n, rounds, min(16, batch + 1), log_p_stop)
        return state._replace(extra=rounds_of_walks.start_walks(self.rules, state))

    def step(self, space: Space, state: State[WalkState]) -> State[WalkState]:
        rules = self.rules
        # Each walk behind the frontier draws a new level, given that it is above its present one.
        state = mutate(space, state, state.extra.round.pool)
        state = rounds_of_walks.count_moves(rules, state)

        # Once all have passed it, the levels that they left enter the estimate.
        behind = count(rounds_of_walks.behind(space, state))
        moves = state.extra.round.moves
        stuck = (behind == self.n) & (
            rules.strict | (moves.astype(real()) >= self.max_tries / 10 * self.n)
        )
        state = lax.cond(
            (behind == 0) | stuck,
            lambda state: rounds_of_walks.next_round(rules, space, state, stuck),
            lambda state: state,
            state,
        )
        endless = state.extra.round.moves >= min(self.max_tries * self.n, 2**31 - 1 - self.n)
        state = state._replace(history=stop(state.history, endless, Status.TRY_LIMIT))
        return rounds_of_walks.choose_parents(rules, space, state)

    def finish(self, space: Space, state: State[WalkState]) -> Run:
        run = summarise(space, state, self.n)
        totals = state.extra.totals
        is_plain = (totals.iterations == 0) & (run.status == Status.OK)
        return run._replace(
            climb=run.climbed._replace(trials=jnp.where(is_plain, run.climbed.trials, 0)),
            walks=totals._replace(log_p=totals.log_p.value),
        )

    def spare_parents(self, state: State[WalkState]) -> Particles:
        return state.extra.round.pool

    def capacity_message(self, where: str) -> str:
        return (
            f"A round of walks outgrew its capacity for events after {where}: the walks "
            "barely climb. Give the `kernel` more `steps`, or raise `n`."
        )
