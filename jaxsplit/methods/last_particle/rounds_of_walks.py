"""The array work of the last-particle algorithm, whose walks move in rounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.schema import stored
from ...core.status import Status
from ...core.types import real
from ...engine.arrays import choose, count, indices, put, take
from ...engine.noise import below, derive, uniform
from ...engine.resampling import coalescence
from ...engine.scattering import sole_writers
from ...engine.selection import argsort, count_below, positions, successor
from ...loop.history import record_level, stop
from ...loop.outcome import Walks
from ...loop.stages import add_neutral_coalescence
from ...loop.state import Purpose, State
from ...particles.protocol import Offspring, Particles, Space
from .estimators import Events, no_events, no_walks, store, total_up


class Rules(NamedTuple):
    n: int
    batch: int
    pool_capacity: int
    estimator: str

    @property
    def strict(self) -> bool:
        return self.estimator == "strict"


@stored(
    "Round",
    "frontier plateau starters pool pool_ancestor=pool_family pool_size cursor ranked "
    "moves inverse_choices=scarcity",
)
class Round(NamedTuple):
    """The lowest walks, on their way past a frontier."""

    frontier: Array
    plateau: Array
    """Whether all of them stand on one atom."""
    starters: Array
    pool: Particles
    """Starting points: the walks as the round found them, and what a plateau adds."""
    pool_ancestor: Array
    pool_size: Array
    cursor: Array
    ranked: Array
    moves: Array
    inverse_choices: Array
    """The sum, over the moves, of one over the number of possible parents."""


@stored("WalkState", "round moving previous_level=stand tries records mark events totals")
class WalkState(NamedTuple):
    round: Round
    moving: Array
    previous_level: Array
    """The level that each walk last moved from."""
    tries: Array
    records: Array
    mark: Array
    """The largest uniform that each walk has drawn on its present level."""
    events: Events
    totals: Walks


def start_walks(rules: Rules, state: State) -> WalkState:
    none = jnp.zeros(rules.n, jnp.int32)
    return WalkState(
        _open_round(rules, state, jnp.array(jnp.nan, real())),  # No walk is below a NaN frontier.
        moving=none > 0,
        previous_level=state.particles.level,
        tries=none,
        records=none,
        mark=jnp.zeros(rules.n, real()),
        events=no_events(4 * rules.batch + rules.n + 64),
        totals=no_walks(),
    )


def behind(space: Space, state: State[WalkState]) -> Array:
    levels = state.particles.level
    return (levels <= state.extra.round.frontier) & (levels < space.goal)


def _open_round(rules: Rules, state: State, frontier: Array | None = None) -> Round:
    levels = state.particles.level
    ranked = argsort(levels)
    lowest = levels[ranked[0]]
    if frontier is None:
        # Stop short of the next walk's level, so that a large atom gets a round to itself.
        frontier = jnp.max(jnp.where(levels < levels[ranked[rules.batch]], levels, lowest))
    starters = count(levels <= frontier)
    pool, ancestor = take((state.particles, state.ancestor), indices(rules.pool_capacity))
    return Round(
        frontier,
        plateau=(frontier == lowest) & (starters > rules.batch) & (starters > 8),
        starters=starters,
        pool=pool,
        pool_ancestor=ancestor,
        pool_size=jnp.int32(rules.n),
        cursor=below(state.draw(Purpose.SELECTION), jnp.int32(rules.n)),
        ranked=ranked,
        moves=jnp.int32(0),
        inverse_choices=jnp.zeros((), real()),
    )


def choose_parents(rules: Rules, space: Space, state: State[WalkState]) -> State[WalkState]:
    """Set up one move of every walk that has yet to pass the frontier."""
    walks = state.extra
    levels = state.particles.level
    current = walks.round
    jobs = indices(rules.n)
    sorted_levels = current.pool.level[current.ranked]
    # With no walk above it, a strict walk has no parent; the next step finds it extinct.
    possible = (sorted_levels[-1] > current.frontier) | (not rules.strict)
    moving = behind(space, state) & state.history.running & possible
    slots = positions(moving)
    total = count(moving)
    targets = successor(levels[slots]) if rules.strict else levels[slots]

    # A walk is no parent of its own: it was picked for being low, so it is no fair draw.
    first = count_below(sorted_levels, targets)
    choices = rules.n - first - (current.pool.level[slots] >= targets)
    parents = take(
        current.ranked, first + below(derive(state.draw(Purpose.PARENTS), jobs), choices)
    )
    parents = jnp.where(parents == slots, current.ranked[-1], parents)
    if not rules.strict:  # On an atom the whole pool is a fair sample, and takes turns.
        parents = jnp.where(current.plateau, (current.cursor + jobs) % current.pool_size, parents)

    mark = uniform(derive(state.draw(Purpose.MARKS), jobs))
    is_record = moving & ((walks.tries == 0) | (mark > walks.mark))
    current = current._replace(
        cursor=(current.cursor + total) % current.pool_size,
        moves=current.moves + total,
        inverse_choices=current.inverse_choices
        + jnp.sum(1 / jnp.maximum(choices, 1), where=jobs < total, dtype=real()),
    )
    walks = walks._replace(
        round=current,
        moving=moving,
        previous_level=levels,
        tries=walks.tries + moving,
        records=walks.records + is_record,
        mark=jnp.where(is_record, mark, walks.mark),
    )
    offspring = Offspring(slots, parents, targets, total)
    ancestor = offspring.place(state.ancestor, current.pool_ancestor[parents])
    return state._replace(offspring=offspring, ancestor=ancestor, extra=walks)


def count_moves(rules: Rules, state: State[WalkState]) -> State[WalkState]:
    """Store the levels that walks have just left, and add the draws on an atom to the pool."""
    walks = state.extra
    offspring = state.offspring
    jobs = indices(rules.n)
    left = walks.moving & (state.particles.level > walks.previous_level)
    events = store(walks.events, left, walks.previous_level, walks.tries, walks.records)
    current = walks.round
    if not rules.strict:
        grown = jnp.where(current.plateau, offspring.total, 0)
        places = current.pool_size + jobs
        places = jnp.where(places < rules.pool_capacity, places, offspring.parents)
        pool, ancestor = put(
            (current.pool, current.pool_ancestor),
            places,
            take((state.particles, state.ancestor), offspring.slots),
            sole_writers(places, jobs < grown, rules.pool_capacity),
        )
        size = jnp.minimum(current.pool_size + grown, rules.pool_capacity)
        current = current._replace(pool=pool, pool_ancestor=ancestor, pool_size=size)
    tries, records = (jnp.where(left, 0, x) for x in (walks.tries, walks.records))
    return state._replace(
        history=stop(state.history, events.total > events.level.size, Status.CAPACITY),
        extra=walks._replace(round=current, events=events, tries=tries, records=records),
    )


def next_round(
    rules: Rules, space: Space, state: State[WalkState], stuck: Array
) -> State[WalkState]:
    """Enter the finished round in the history, and open the next."""
    walks = state.extra
    levels = state.particles.level
    current = walks.round
    knots = state.history.curve.level.shape[1]
    outcome, totals = total_up(walks.events, walks.totals, rules.n, rules.estimator, knots)
    top = jnp.minimum(
        jnp.where(jnp.isnan(current.frontier), space.goal, current.frontier), space.goal
    )
    outcome = outcome._replace(
        level=top,
        log_fraction=jnp.where(stuck, -jnp.inf, outcome.log_fraction),
        coalescence=coalescence(state.ancestor, ~jnp.isnan(levels), rules.n),
        knots=outcome.knots._replace(
            level=jnp.minimum(outcome.knots.level, top),
            log_above=jnp.where(stuck, -jnp.inf, outcome.knots.log_above),
        ),
        final=jnp.all(levels >= space.goal),
    )
    # The coalescence that the moves would add even if children were independent of their parents.
    unmoved = 1 - current.starters.astype(real()) / rules.n
    neutral = (1 - unmoved**2) * current.inverse_choices / jnp.maximum(current.moves, 1)
    history = record_level(
        add_neutral_coalescence(state, neutral - outcome.ideal).history, outcome, space.exact
    )
    history = choose(jnp.isnan(current.frontier) & ~outcome.final, state.history, history)
    events = no_events(walks.events.level.size)
    return state._replace(
        history=history,
        extra=walks._replace(round=_open_round(rules, state), events=events, totals=totals),
    )
