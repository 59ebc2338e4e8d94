"""The last-particle algorithm, with Walter's three estimators."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import checks
from ..engine.arrays import choose, count, indices, put, real, take
from ..engine.noise import Stream, below, derive, uniform
from ..engine.resampling import kinship
from ..engine.selection import positions, successor
from ..particles.protocol import Order, Particles, Space
from ..records import settle, static
from ..status import Status
from ..summary import Run
from .ledger import end, record
from .method import Method, Stage, add_overlap, carry_out, found, room, summarise
from .walk_events import Events, no_events, no_walks, store, total_up


class Round(NamedTuple):
    """The lowest walks, on their way past a frontier."""

    frontier: Array
    plateau: Array
    """Whether all of them stand on one atom."""
    starters: Array
    pool: Particles
    """Starting points: the walks as the round found them, and what a plateau adds."""
    pool_family: Array
    pool_size: Array
    cursor: Array
    ranked: Array
    moves: Array
    scarcity: Array
    """The sum, over the moves, of one over the number of possible parents."""


class Walking(NamedTuple):
    round: Round
    moving: Array
    stand: Array
    """The level that each walk last moved from."""
    tries: Array
    records: Array
    mark: Array
    """The largest uniform that each walk has drawn on its present level."""
    events: Events
    totals: Any


class LastParticle(Method):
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
        batch: Walks in a round; by default a quarter of them.
        pool: On an atom, every draw becomes a starting point until there are `pool * n`.
            From then on a draw replaces the point that it started from.
        max_tries: More moves than this for each walk, on average on one atom, is a fault.
            If no walk has left the atom after a tenth of them, the run is extinct.
        guide, kernel, max_levels, lanes: As in `AMS`; a round counts as a level.

    >>> import jax, jax.numpy as jnp, jaxsplit as js
    >>> problem = js.Exceedance(jnp.floor, js.inputs.Normal(), 3)
    >>> result = js.estimate(jax.random.key(0), problem, js.LastParticle(1000))
    >>> result.atoms.values[-3:].tolist(), sorted(result.estimators)
    ([0.0, 1.0, 2.0], ['non_strict', 'poisson'])
    """

    n: int = static()
    _: KW_ONLY
    estimator: str = static(default="non_strict")
    guide: Any = None
    kernel: Any = None
    batch: int | None = static(default=None)
    pool: int = static(default=2)
    max_tries: int = static(default=3000)
    max_levels: int | None = static(default=None)
    lanes: int | None = static(default=None)
    _fewest = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("estimator", self.estimator, ("non_strict", "strict", "poisson"))
        settle(self, pool=checks.integer("pool", self.pool, most=(2**31 - 1) // self.n))
        settle(self, max_tries=checks.integer("max_tries", self.max_tries, 10))
        if self.batch is not None:
            settle(self, batch=checks.integer("batch", self.batch, most=self.n // 2))

    @property
    def _batch(self) -> int:
        return self.batch or max(1, self.n // 4)

    @property
    def _strict(self) -> bool:
        return self.estimator == "strict"

    def _init(self, space: Space, stream: Stream, log_enough: Array) -> Stage:
        # A round that stops short of an atom is followed by the atom's own, hence twice the room.
        stages = room(self.max_levels, (1 - self._batch / self.n) ** 0.5)
        stage = found(space, stream, self.n, stages, min(16, self._batch + 1), log_enough)
        none = jnp.zeros(self.n, jnp.int32)
        walking = Walking(
            self._round(stage, jnp.array(jnp.nan, real())),  # No walk is below a NaN frontier.
            moving=none > 0,
            stand=stage.particles.level,
            tries=none,
            records=none,
            mark=jnp.zeros(self.n, real()),
            events=no_events(4 * self._batch + self.n + 64),
            totals=no_walks(),
        )
        return stage._replace(own=walking)

    def _step(self, space: Space, stage: Stage) -> Stage:
        stage = self._land(carry_out(space, stage, stage.own.round.pool))
        waiting, moves = count(_behind(space, stage)), stage.own.round.moves.astype(real())
        stuck = (waiting == self.n) & (self._strict | (moves >= self.max_tries / 10 * self.n))
        stage = lax.cond(
            (waiting == 0) | stuck, lambda s: self._turn(space, s, stuck), lambda s: s, stage
        )
        endless = stage.own.round.moves >= min(self.max_tries * self.n, 2**31 - 1 - self.n)
        return self._launch(
            space, stage._replace(ledger=end(stage.ledger, endless, Status.TRY_LIMIT))
        )

    def _round(self, stage: Stage, frontier: Array | None = None) -> Round:
        levels = stage.particles.level
        ranked = jnp.argsort(levels).astype(jnp.int32)
        lowest = levels[ranked[0]]
        if frontier is None:
            # Stop short of the next walk's level, so that a large atom gets a round to itself.
            frontier = jnp.max(jnp.where(levels < levels[ranked[self._batch]], levels, lowest))
        starters = count(levels <= frontier)
        pool, family = take((stage.particles, stage.family), indices(self.pool * self.n))
        return Round(
            frontier,
            plateau=(frontier == lowest) & (starters > self._batch) & (starters > 8),
            starters=starters,
            pool=pool,
            pool_family=family,
            pool_size=jnp.int32(self.n),
            cursor=below(stage.draw(1), jnp.int32(self.n)),
            ranked=ranked,
            moves=jnp.int32(0),
            scarcity=jnp.zeros((), real()),
        )

    def _launch(self, space: Space, stage: Stage) -> Stage:
        """Order one move of every walk that has yet to pass the frontier."""
        walking, levels = stage.own, stage.particles.level
        now, jobs = walking.round, indices(self.n)
        ladder = now.pool.level[now.ranked]
        # With no walk above it, a strict walk has no parent; the next step finds it extinct.
        possible = (ladder[-1] > now.frontier) | (not self._strict)
        moving = _behind(space, stage) & stage.ledger.running & possible
        slots, total = positions(moving), count(moving)
        targets = successor(levels[slots]) if self._strict else levels[slots]

        # A walk is no parent of its own: it was picked for being low, so it is no fair draw.
        first = jnp.searchsorted(ladder, targets).astype(jnp.int32)
        choices = self.n - first - (now.pool.level[slots] >= targets)
        parents = take(now.ranked, first + below(derive(stage.draw(2), jobs), choices))
        parents = jnp.where(parents == slots, now.ranked[-1], parents)
        if not self._strict:  # On an atom the whole pool is a fair sample, and takes turns.
            parents = jnp.where(now.plateau, (now.cursor + jobs) % now.pool_size, parents)

        mark = uniform(derive(stage.draw(3), jobs))
        is_record = moving & ((walking.tries == 0) | (mark > walking.mark))
        now = now._replace(
            cursor=(now.cursor + total) % now.pool_size,
            moves=now.moves + total,
            scarcity=now.scarcity
            + jnp.sum(1 / jnp.maximum(choices, 1), where=jobs < total, dtype=real()),
        )
        walking = walking._replace(
            round=now,
            moving=moving,
            stand=levels,
            tries=walking.tries + moving,
            records=walking.records + is_record,
            mark=jnp.where(is_record, mark, walking.mark),
        )
        order = Order(slots, parents, targets, total)
        family = order.place(stage.family, now.pool_family[parents])
        return stage._replace(order=order, family=family, own=walking)

    def _land(self, stage: Stage) -> Stage:
        """Store the levels that walks have just left, and add the draws on an atom to the pool."""
        walking, order, jobs = stage.own, stage.order, indices(self.n)
        left = walking.moving & (stage.particles.level > walking.stand)
        events = store(walking.events, left, walking.stand, walking.tries, walking.records)
        now = walking.round
        if not self._strict:
            grown = jnp.where(now.plateau, order.total, 0)
            places = now.pool_size + jobs
            pool, family = put(
                (now.pool, now.pool_family),
                jnp.where(places < self.pool * self.n, places, order.parents),
                take((stage.particles, stage.family), order.slots),
                jobs < grown,
            )
            size = jnp.minimum(now.pool_size + grown, self.pool * self.n)
            now = now._replace(pool=pool, pool_family=family, pool_size=size)
        tries, records = (jnp.where(left, 0, x) for x in (walking.tries, walking.records))
        return stage._replace(
            ledger=end(stage.ledger, events.total > events.level.size, Status.CAPACITY),
            own=walking._replace(round=now, events=events, tries=tries, records=records),
        )

    def _turn(self, space: Space, stage: Stage, stuck: Array) -> Stage:
        """Enter the finished round in the ledger, and open the next."""
        walking, levels = stage.own, stage.particles.level
        now, knots = walking.round, stage.ledger.curve.level.shape[1]
        outcome, totals = total_up(walking.events, walking.totals, self.n, self.estimator, knots)
        top = jnp.minimum(jnp.where(jnp.isnan(now.frontier), space.goal, now.frontier), space.goal)
        outcome = outcome._replace(
            level=top,
            log_fraction=jnp.where(stuck, -jnp.inf, outcome.log_fraction),
            kinship=kinship(stage.family, levels == levels, self.n),
            knots=outcome.knots._replace(
                level=jnp.minimum(outcome.knots.level, top),
                log_above=jnp.where(stuck, -jnp.inf, outcome.knots.log_above),
            ),
            final=jnp.all(levels >= space.goal),
        )
        # The kinship that the moves would add even if children were independent of their parents.
        unmoved = 1 - now.starters.astype(real()) / self.n
        neutral = (1 - unmoved**2) * now.scarcity / jnp.maximum(now.moves, 1)
        ledger = record(add_overlap(stage, neutral - outcome.ideal).ledger, outcome, space.exact)
        ledger = choose(jnp.isnan(now.frontier) & ~outcome.final, stage.ledger, ledger)
        events = no_events(walking.events.level.size)
        return stage._replace(
            ledger=ledger,
            own=walking._replace(round=self._round(stage), events=events, totals=totals),
        )

    def _finish(self, space: Space, stage: Stage) -> Run:
        run, totals = summarise(space, stage, self.n), stage.own.totals
        return run._replace(
            trials=jnp.where((totals.iterations == 0) & (run.status == Status.OK), run.trials, 0),
            walks=totals._replace(log_p=totals.log_p.value),
        )


def _behind(space: Space, stage: Stage) -> Array:
    levels = stage.particles.level
    return (levels <= stage.own.round.frontier) & (levels < space.goal)
