"""The array work of the last-particle algorithm, whose walks move in rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import choose, count, in_memory, put, take
from ...base.noise import Stream, below, derive, uniform
from ...base.records import stored
from ...base.status import Status
from ...base.types import real
from ...parallel.lanes import in_chunks, set_rows, whole_chunks
from ...parallel.resampling import coalescence
from ...parallel.scattering import sole_writers
from ...parallel.selection import argsort, count_below, positions, successor
from ..outcome import Walks
from ..space import Offspring, Particles, Space
from ..stages import add_neutral_coalescence
from ..state import Purpose, State, record_level, stop
from .estimators import Events, no_events, no_walks, store, total_up


class WalkRules(NamedTuple):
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


def start_walks(rules: WalkRules, state: State) -> WalkState:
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


def _open_round(rules: WalkRules, state: State, frontier: Array | None = None) -> Round:
    levels = state.particles.level
    ranked = argsort(levels)
    lowest = levels[ranked[0]]
    if frontier is None:
        # Stop short of the next walk's level, so that a large atom gets a round to itself.
        frontier = jnp.max(jnp.where(levels < levels[ranked[rules.batch]], levels, lowest))
    starters = count(levels <= frontier)

    def padded(x: Array) -> Array:
        return jnp.pad(x, [(0, rules.pool_capacity - rules.n)] + [(0, 0)] * (x.ndim - 1), "edge")

    pool, ancestor = jax.tree.map(padded, (state.particles, state.ancestor))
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


class _Moves(NamedTuple):
    """What is set up for each move of a step."""

    parents: Array
    targets: Array
    marks: Array
    ancestor: Array
    """These two have a row for each walk, moving or not."""
    inverse_choices: Array


def choose_parents(rules: WalkRules, space: Space, state: State[WalkState]) -> State[WalkState]:
    """Set up one move of every walk that has yet to pass the frontier."""
    walks = state.extra
    levels = state.particles.level
    current = walks.round
    sorted_levels = take(current.pool.level, current.ranked)
    # With no walk above it, a strict walk has no parent; the next step finds it extinct.
    possible = (sorted_levels[-1] > current.frontier) | (not rules.strict)
    moving = behind(space, state) & state.history.running & possible
    all_slots = positions(moving)
    total = count(moving)
    for_parents = state.draw(Purpose.PARENTS)
    for_marks = state.draw(Purpose.MARKS)

    def set_up(jobs: Array, moves: _Moves) -> _Moves:
        slots = take(all_slots, jobs)
        targets = successor(take(levels, slots)) if rules.strict else take(levels, slots)
        # A walk is no parent of its own: it was picked for being low, so it is no fair draw.
        first = count_below(sorted_levels, targets)
        choices = rules.n - first - (take(current.pool.level, slots) >= targets)
        bits = in_memory(lambda: derive(for_parents, jobs).high)
        parents = take(current.ranked, first + below(Stream(bits, bits), choices))
        parents = jnp.where(parents == slots, current.ranked[-1], parents)
        if not rules.strict:  # On an atom the whole pool is a fair sample, and takes turns.
            in_turn = (current.cursor + jobs) % current.pool_size
            parents = jnp.where(current.plateau, in_turn, parents)
        marks = in_memory(lambda: uniform(derive(for_marks, slots)))
        wanted = jobs < total
        inverse = jnp.sum(1 / jnp.maximum(choices, 1), where=wanted, dtype=real())
        return _Moves(
            parents=set_rows(moves.parents, jobs, parents),
            targets=set_rows(moves.targets, jobs, targets),
            marks=put(moves.marks, slots, marks, wanted),
            ancestor=put(moves.ancestor, slots, take(current.pool_ancestor, parents), wanted),
            inverse_choices=moves.inverse_choices + inverse,
        )

    spare = whole_chunks(rules.n)
    blank = _Moves(
        parents=jnp.zeros(spare, jnp.int32),
        targets=jnp.zeros(spare, real()),
        marks=walks.mark,
        ancestor=state.ancestor,
        inverse_choices=current.inverse_choices,
    )
    moves = in_chunks(total, rules.n, set_up, blank)
    is_record = moving & ((walks.tries == 0) | (moves.marks > walks.mark))
    current = current._replace(
        cursor=(current.cursor + total) % current.pool_size,
        moves=current.moves + total,
        inverse_choices=moves.inverse_choices,
    )
    walks = walks._replace(
        round=current,
        moving=moving,
        previous_level=levels,
        tries=walks.tries + moving,
        records=walks.records + is_record,
        mark=jnp.where(is_record, moves.marks, walks.mark),
    )
    offspring = Offspring(all_slots, moves.parents[: rules.n], moves.targets[: rules.n], total)
    return state._replace(offspring=offspring, ancestor=moves.ancestor, extra=walks)


def count_moves(rules: WalkRules, state: State[WalkState]) -> State[WalkState]:
    """Store the levels that walks have just left, and add the draws on an atom to the pool."""
    walks = state.extra
    offspring = state.offspring
    left = walks.moving & (state.particles.level > walks.previous_level)

    def enter(jobs: Array, events: Events) -> Events:
        rows = (left, walks.previous_level, walks.tries, walks.records)
        has_left, *event = take(rows, take(offspring.slots, jobs))
        return store(events, has_left & (jobs < offspring.total), *event)

    events = in_chunks(offspring.total, rules.n, enter, walks.events)
    current = walks.round if rules.strict else _grow_pool(rules, state)
    tries, records = (jnp.where(left, 0, x) for x in (walks.tries, walks.records))
    return state._replace(
        history=stop(state.history, events.total > events.level.size, Status.CAPACITY),
        extra=walks._replace(round=current, events=events, tries=tries, records=records),
    )


def _grow_pool(rules: WalkRules, state: State[WalkState]) -> Round:
    """Add the draws on an atom to the pool. Once that is full, each replaces its parent."""
    current = state.extra.round
    offspring = state.offspring
    grown = jnp.where(current.plateau, offspring.total, 0)

    def add(jobs: Array, pool: tuple[Particles, Array]) -> tuple[Particles, Array]:
        slots, parents = take((offspring.slots, offspring.parents), jobs)
        places = current.pool_size + jobs
        places = jnp.where(places < rules.pool_capacity, places, parents)
        writers = sole_writers(places, jobs < grown, rules.pool_capacity)
        return put(pool, places, take((state.particles, state.ancestor), slots), writers)

    pool, ancestor = in_chunks(grown, rules.n, add, (current.pool, current.pool_ancestor))
    size = jnp.minimum(current.pool_size + grown, rules.pool_capacity)
    return current._replace(pool=pool, pool_ancestor=ancestor, pool_size=size)


def next_round(
    rules: WalkRules, space: Space, state: State[WalkState], stuck: Array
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
