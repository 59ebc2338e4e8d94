"""From a `FirstPassage` to a `Passage`: tracing each of the user's functions."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import lattices
from ..backend.keys import KEY_ARGUMENTS, with_key
from ..backend.precision import beside_integers
from ..backend.traced import Traced, with_derivative_rules
from ..backend.tracing import like, real_scalar, trace, trace_numbers, trace_score
from ..base import checks
from ..base.noise import Stream
from ..base.records import evolve
from ..base.types import Floats, Function, Tree, real
from ..inputs.law import Law
from ..inputs.structure import Joint
from ..inputs.tails import Tails, with_rare_categories_in_tails
from .abilities import Lattice
from .chain import SimulatedChain, TracedChain
from .dynamics import Dynamics, time_like
from .passage import Passage, start_streams
from .problems import FirstPassage, holds_laws

_MAX_STEPS = 1_000_000
_SIMULATOR_SLACK = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 4e-6}
"""How far a simulator's sums may drift, as a share: thousands of steps' rounding, or in float32,
where more would bias a continuous score, dozens."""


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


def _draw_start(start: Tree, stream: Stream, position: Array) -> Tree:
    if holds_laws(start):
        law = Joint(start)
        return law.decode(law.draw(start_streams(stream), 0)[0])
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
    ignores_key = isinstance(dynamics, TracedChain) and dynamics.ignores_its_key
    if ignores_key and not (callable(given) or holds_laws(given)):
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

    return trace("guide", guide, time_like(dynamics, state), state, call=call)


def _trace_passage(problem: FirstPassage, guide: Function | None) -> Passage:
    if holds_laws(problem.start):
        problem = evolve(problem, start=with_rare_categories_in_tails(problem.start))
    start, dynamics = _trace_start(problem)
    state = like(start.output)
    # A traced start is taken to lie on any lattice. If it does not, it is too far off to be moved.
    units: list[lattices.Units] = [None] * len(jax.tree.leaves(state))
    if isinstance(dynamics, Lattice):
        dynamics, units = dynamics.on_lattice(lattices.units_of(start, [], if_traced=0.0))
    score, slack = _trace_score(problem, state, units)
    if isinstance(dynamics, SimulatedChain) and score.output.dtype.kind == "f":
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
