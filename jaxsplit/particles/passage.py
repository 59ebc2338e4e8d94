"""A first-passage problem, traced: where paths start, how they are ranked and when they end."""

import contextlib
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import checks, lattices
from ..core.records import Record, evolve, static
from ..core.schema import stored
from ..core.tracing import (
    Traced,
    like,
    real_scalar,
    trace,
    trace_numbers,
    trace_score,
    with_derivative_rules,
)
from ..core.types import Floats, Function, Real, Tree, real
from ..engine import purposes
from ..engine.arrays import indices, size
from ..engine.keys import KEY_ARGUMENTS, with_key
from ..engine.noise import Stream, derive, normals, uniform
from ..engine.precision import beside_integers
from ..engine.selection import successor
from ..host.steps import HostStep
from ..inputs.law import Law
from ..inputs.structure import Joint
from ..inputs.tails import Tails, with_rare_categories_in_tails
from ..problems.kinds import FirstPassage, orient
from ..problems.process import Dynamics, X
from ..problems.starts import holds_laws
from ..problems.states import has_floats, without_new_infinities

OVERSHOOT = 0.5825971579390107
"""-zeta(1/2) / sqrt(2 pi): the mean overshoot of a Gaussian walk, in steps' deviations."""
_MAX_STEPS = 1_000_000
_SIMULATOR_SLACK = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 4e-6}
"""How far a simulator's sums may drift, as a share: thousands of steps' rounding, or in float32,
where more would bias a continuous score, dozens."""


@stored("PathPoint", "state step level ended=over")
class PathPoint(NamedTuple, Generic[X]):
    """A place on a path."""

    state: X
    step: Array
    level: Array
    ended: Array
    """Whether the path ends here, by floor, stop or horizon."""


class Arrival(NamedTuple, Generic[X]):
    """How a path came to a state: from where, and with which spare random bits."""

    before: X
    bits: Stream


class Passage(Record, Generic[X]):
    """A `FirstPassage` whose functions have been traced."""

    dynamics: Dynamics[X, Any]
    start: Traced
    score: Traced
    stop: Traced | None
    guide: Traced | None
    threshold: Real
    floor: Real | None
    horizon: Real | None
    last_step: Floats | None
    after: Real | None
    first_step: Floats | None
    """Crossings count from the time `after` on; or from this step on, if the steps are known."""
    from_latent: Traced | None
    """If the start has a law in normal space, the map from there."""
    tails: Tails | None
    """And the tails of that space."""
    continuous: bool = static()
    max_steps: int = static()
    event: str = static()
    bridge: bool = static()
    """Whether crossings between steps come from a Brownian bridge, in place of a shift.

    The shift assumes that a path has time to spare, which against a horizon it has not.
    """
    slack: float = static()
    """A score with atoms lies on the threshold or the floor if it misses it by this share."""

    @property
    def target(self) -> Array:
        """The least height of the event. A height is the score, signed to rise towards it."""
        target = orient(self.event) * jnp.asarray(self.threshold, real())
        return target if self.event.endswith("=") else successor(target)

    @property
    def goal(self) -> Array:
        return self.target if self.guide is None else jnp.asarray(jnp.inf, real())

    @property
    def blackbox(self) -> HostStep | None:
        return self.dynamics.blackbox

    def numbers(self, problem: FirstPassage) -> dict[str, Tree]:
        """The user's numbers that the run must be able to hold. A huge floor is an infinite one."""
        huge = isinstance(problem.floor, float) and abs(problem.floor) > 1
        floor = None if huge else problem.floor
        return {"floor": floor, "start": problem.start, "process": problem.process}

    @property
    def weight(self) -> int:
        """`Program.weight` of `evaluate`, with the bookkeeping of a step."""
        own = sum(f.program.weight for f in (self.score, self.stop, self.guide) if f is not None)
        return (3 * own + 30 if self.continuous else own) + 10 + size(self.start.output)

    @property
    def example(self) -> X:
        """The shapes of one state of the dynamics."""
        return jax.eval_shape(self.dynamics.begin, self.start.output)

    def height(self, state: X) -> Array:
        score = self.score(self.dynamics.observe(state)).astype(real())
        for mark in (self.threshold, self.floor) if self.slack else ():
            if mark is not None:
                score = lattices.pinned(score, mark, self.slack * self._size_near(mark))
        return score if orient(self.event) > 0 else -score

    def _size_near(self, mark: Real) -> Array:
        """The size of the numbers whose rounding a score near `mark` carries."""
        if self.blackbox is None:
            return jnp.abs(mark)
        # A simulator's sums are not kept on their lattice, so at zero they miss by what they lost
        # on their way from the start.
        zero = jnp.uint32(0)
        at_start = self.score(self.start(Stream(zero, zero), zero)).astype(real())
        return jnp.abs(jnp.where(mark == 0, at_start, mark))

    def broken(self, state: X, before: X) -> Array:
        """Whether `state`, which came from `before`, is a fault.

        A state may hold infinities, as for the time of an event that is not due. But if a new one
        is all that makes the path a hit, then the step has blown up.
        """
        broken = self.dynamics.broken(state, before)
        blows_up_unseen = has_floats(self.start.output) and not self.dynamics.has_continuous_paths
        if not blows_up_unseen or self.score.program.looks_for_infinities:
            return broken
        mended = self.height(without_new_infinities(state, before))
        return broken | ((self.height(state) >= self.target) & (mended < self.target))

    def secured_height(self, state: X) -> Array:
        """The height that a path has, or is sure to reach before it can end."""
        return self.height(state)

    def sample_of(self, state: X) -> Tree:
        """What a result keeps of a hit."""
        return self.dynamics.observe(state)

    def is_absorbed(self, state: X) -> Array:
        """Whether the floor or `stop` ends a path that steps to this state."""
        stops = jnp.array(False) if self.stop is None else self.stop(self.dynamics.observe(state))
        return (
            stops
            if self.floor is None
            else stops | (self.height(state) <= orient(self.event) * self.floor)
        )

    @property
    def latent_size(self) -> int:
        """How many normals make up a start that is drawn from a law; or zero."""
        return 0 if self.from_latent is None else size(self.from_latent.program.inputs[-1])

    def latent(self, stream: Stream) -> Array:
        """The normals of the start that `origin` draws."""
        return normals(_start_streams(stream), 0, self.latent_size)[0]

    def origin_at(self, latent: Array) -> PathPoint:
        assert self.from_latent is not None
        return self.point_at(self.dynamics.begin(self.from_latent(latent)))

    def is_due(self, step: Array, state: X) -> Array | bool:
        """Whether a crossing counts by now."""
        if self.first_step is not None:
            return step >= self.first_step
        return self.after is None or self.dynamics.time(step, state) >= self.after

    def origin(self, stream: Stream) -> PathPoint:
        """Where a new path starts."""
        return self.point_at(self.dynamics.begin(self.start(stream, jnp.uint32(0))))

    def point_at(self, state: X) -> PathPoint:
        """The start of a path. It ends at once only if there is no time for a step."""
        step = jnp.int32(0)
        ended = jnp.array(False) if self.last_step is None else step >= self.last_step
        return PathPoint(state, step, self._rank(step, state, self.height(state)), ended)

    def evaluate(
        self, step: Array, state: X, arrival: Arrival | None = None
    ) -> tuple[Array, Array]:
        """The level of a state, which is NaN if the model is, and whether the path ends there."""
        highest = lowest = height = self.height(state)
        if self.continuous and not self.bridge:
            shift = OVERSHOOT * self.dynamics.spread(step, state, self.score)
            highest = height + shift
            lowest = height - shift
        elif arrival is not None:
            before = self.height(arrival.before)
            spread = self.dynamics.spread(step - 1, arrival.before, self.score)
            up, down = (
                jnp.sqrt((height - before) ** 2 - 2 * spread**2 * jnp.log(uniform(Stream(*bits))))
                for bits in (arrival.bits, arrival.bits[::-1])
            )
            highest = (before + height + up) / 2
            lowest = (before + height - down) / 2
        if self.first_step is not None:  # What came before that step's end was too early.
            highest = jnp.where(step > self.first_step, highest, height)
        ended = jnp.asarray(self.dynamics.has_halted(state))
        if self.floor is not None:
            ended |= lowest <= orient(self.event) * self.floor
        if self.stop is not None:
            ended |= self.stop(self.dynamics.observe(state))
        if self.last_step is not None:
            ended |= step >= self.last_step
        return self._rank(step, state, highest), ended

    def _rank(self, step: Array, state: X, height: Array) -> Array:
        if self.after is not None:  # Until then, paths are ranked as usual, but none is a hit.
            just_short = -successor(-self.target)
            height = jnp.where(self.is_due(step, state), height, jnp.minimum(height, just_short))
        if self.guide is None:
            return height
        largest = jnp.finfo(real()).max
        level = jnp.clip(
            self.guide(self.dynamics.time(step, state), self.dynamics.observe(state)),
            -largest,
            largest,
        )
        return jnp.where(
            height >= self.target, jnp.inf, jnp.where(jnp.isnan(height), height, level)
        )

    def before_fault(self, state: X, site: np.ndarray) -> tuple[Tree, float]:
        """The last finite state, and its time, of a path that was at `state` a block earlier."""
        step, age = site[:2, None].astype(np.int32)
        if age < 0 or self.blackbox is not None:  # The state is the last finite one already.
            return self.dynamics.observe(state), float(
                self.dynamics.time(jnp.asarray(step[0]), state)
            )
        states = self.dynamics.block(
            jax.tree.map(lambda x: np.asarray(x)[None], state),
            step,
            Stream(*site[2:, None]),
            age,
            64,
            lambda step, rows: jax.vmap(self.dynamics.broken)(rows, rows),
        )
        states = jax.tree.map(
            lambda x: np.take(np.asarray(x), 0, 1 if self.dynamics.axis == 0 else -1), states
        )
        broken = np.asarray(jax.vmap(self.broken, (0, None))(states, state))
        sound = int(np.argmax(broken)) if np.isfinite(self.height(state)) else 0
        if sound:
            state = jax.tree.map(lambda x: x[sound - 1], states)
        return self.dynamics.observe(state), float(
            self.dynamics.time(jnp.asarray(step[0] + sound), state)
        )


def _state(value: Tree) -> Tree:
    leaves = jax.tree.leaves(value)
    if not leaves or any(isinstance(leaf, str) or callable(leaf) for leaf in leaves):
        raise TypeError(
            f"`start` must be a pytree of numbers, or `start(key)` returning one, not {value!r}."
        )
    if any(jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key) for leaf in leaves):
        raise TypeError(
            "`start` holds a random key. The copies of a path would all draw the same numbers from "
            "it, so splitting could not work. Leave it out of the state, and draw from the key "
            "that `step(key, x)` is given. For a frozen random medium, hold its "
            "`jax.random.key_data`."
        )
    return jax.tree.map(jnp.asarray, value)


def _start_streams(stream: Stream) -> Stream:
    """A row of one stream for a path's start, apart from that of its steps."""
    return derive(stream, indices(1), purposes.START)


def _draw_start(start: Tree, stream: Stream, position: Array) -> Tree:
    if holds_laws(start):
        law = Joint(start)
        return law.decode(law.draw(_start_streams(stream), 0)[0])
    return _state(with_key(start, stream, position) if callable(start) else start)


def _stops(stop: Function, state: Tree) -> Array:
    answer = real_scalar("stop", stop(state))
    if answer.dtype != bool:
        raise TypeError(f"`stop` must return a boolean, such as `x < 0`, not {answer.dtype}.")
    return answer


def trace_passage(problem: FirstPassage, guide: Function | None) -> Passage:
    """Trace every function of a problem, so that a mistake shows before anything compiles."""
    try:
        return _trace_passage(problem, guide)
    except (TypeError, ValueError, AttributeError):
        # A list of numbers is a pytree, but people write it for an array too.
        start: Any = problem.start
        if type(start) not in (list, tuple) or any(
            isinstance(x, dict | Law) or callable(x) for x in start
        ):
            raise
        with contextlib.suppress(Exception):
            return _trace_passage(evolve(problem, start=jnp.asarray(start)), guide)
        raise


def _trace_start(problem: FirstPassage) -> tuple[Traced, Dynamics]:
    """The start and the dynamics, which agree on the types of a state."""
    given = problem.process.widened_start(problem.start)
    trace_given = trace if callable(given) or holds_laws(given) else trace_numbers
    start = trace_given("start", given, *KEY_ARGUMENTS, call=_draw_start)
    process = problem.process
    trace_process = process.trace_for_any_time if problem.has_end_time else process.trace
    dynamics, state = trace_process(start.output)
    if dynamics.ignores_its_key and not (callable(given) or holds_laws(given)):
        raise ValueError(
            "`step` draws random numbers, but none from the key that it is given, so every path "
            "would be the same. Draw from that key, and not from one in the state or a fixed one."
        )

    def draw_and_cast(start: Tree, stream: Stream, position: Array) -> Tree:
        drawn = _draw_start(start, stream, position)
        return jax.tree.map(lambda x, shape: x.astype(shape.dtype), drawn, state)

    pairs = zip(jax.tree.leaves(start.output), jax.tree.leaves(state), strict=True)
    if any(drawn.dtype != held.dtype for drawn, held in pairs):
        start = trace("start", given, *KEY_ARGUMENTS, call=draw_and_cast)
    return start, dynamics


def _trace_from_latent(start: Tree, state: Tree) -> Traced | None:
    if not holds_laws(start) or not Joint(start).gaussian:
        return None

    def decode(start: Tree, latent: Array) -> Tree:
        return jax.tree.map(
            lambda x, held: x.astype(held.dtype), Joint(start).decode(latent), state
        )

    return trace("start", start, jax.ShapeDtypeStruct((Joint(start).size,), real()), call=decode)


def _trace_end_time(
    problem: FirstPassage, dynamics: Dynamics, last_step: Floats | None
) -> tuple[Dynamics, Floats | None]:
    """The dynamics that are seen from `after` on, and `Passage.first_step`."""
    if not problem.has_end_time:
        return dynamics, None
    dynamics, first_step = dynamics.seen_from(problem.after)
    if first_step is None or last_step is None or problem.horizon is None:
        return dynamics, first_step
    # A chain's last step may end before its horizon, and its state is then that at the horizon.
    xp = jnp if checks.is_traced((first_step, last_step, problem.after, problem.horizon)) else np
    return dynamics, xp.where(
        problem.after <= problem.horizon, xp.minimum(first_step, last_step), first_step
    )


def _trace_score(
    problem: FirstPassage, state: Tree, state_units: list[lattices.Units]
) -> tuple[Traced, float]:
    """The score, and its `Passage.slack`."""
    score = trace_score(problem.score, state)
    if problem.monitor == "continuous":
        if score.output.dtype.kind != "f":
            raise ValueError(
                '`monitor="continuous"` needs the gradient of `score`, which returns '
                f'{score.output.dtype}. Return a smooth float, or use `monitor="steps"`.'
            )
        return with_derivative_rules(score), 0.0
    (units,) = lattices.units_of(score, state_units)
    slack = lattices.score_slack(score, units, state_units)
    return lattices.snapped(score, [units], is_update=False), slack


def _trace_guide(guide: Function, dynamics: Dynamics, state: Tree) -> Traced:
    def call(guide: Function, time: Array, x: Tree) -> Array:
        return real_scalar("guide", guide(time, x)).astype(real())

    return trace("guide", guide, dynamics.time_like, state, call=call)


def _trace_passage(problem: FirstPassage, guide: Function | None) -> Passage:
    if holds_laws(problem.start):
        problem = evolve(problem, start=with_rare_categories_in_tails(problem.start))
    start, dynamics = _trace_start(problem)
    state = like(start.output)
    # A traced start is taken to lie on any lattice. If it does not, it is too far off to be moved.
    dynamics, units = dynamics.on_lattice(lattices.units_of(start, [], if_traced=0.0))
    score, slack = _trace_score(problem, state, units)
    if dynamics.blackbox is not None and score.output.dtype.kind == "f":
        slack = _SIMULATOR_SLACK[real()]
    assert problem.threshold is not None
    threshold = beside_integers(problem.threshold)
    floor = beside_integers(problem.floor)
    if threshold is not problem.threshold or floor is not problem.floor:
        slack = 0.0  # The user means one of them to lie just beside an atom.
    last_step = None
    if problem.horizon is not None:
        dynamics, last_step = dynamics.until(problem.horizon)
    dynamics, first_step = _trace_end_time(problem, dynamics, last_step)
    continuous = problem.monitor == "continuous"
    from_latent = _trace_from_latent(problem.start, state)
    return Passage(
        dynamics=dynamics,
        start=start,
        score=score,
        stop=None if problem.stop is None else trace("stop", problem.stop, state, call=_stops),
        guide=None if guide is None else _trace_guide(guide, dynamics, state),
        threshold=threshold,
        floor=floor,
        horizon=problem.horizon,
        last_step=last_step,
        after=problem.after if problem.has_end_time else None,
        first_step=first_step,
        from_latent=from_latent,
        tails=None if from_latent is None else Tails.of(problem.start),
        continuous=continuous,
        max_steps=problem.max_steps or (_MAX_STEPS if last_step is None else 2**30),
        event=problem.event,
        bridge=continuous and problem.horizon is not None,
        slack=slack,
    )
