"""Plain paths, seen at given times."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.compiling import KEPT_FORMS, Compiled, Signature, form_of
from ..backend.lifting import lifted
from ..backend.native import native
from ..base import checks
from ..base.arrays import choose, indices, size, some, take
from ..base.noise import Stream, derive, members, root
from ..base.records import evolve
from ..base.status import SimulationError, Status
from ..base.types import Floats, Ints, Tree, real
from ..processes.dynamics import run_block
from ..processes.passage import Passage
from ..run.faults import explain_path
from ..splitting.paths import Paths

_MOST_NUMBERS = 2**28
"""This many take two gigabytes on the host."""


class _Lanes(NamedTuple):
    state: Tree
    step: Array
    """It counts whole blocks, in which a path that has halted may have stood still."""
    status: Array
    """After a fault, `state` and `step` are those at the start of its block."""


class _Seen(NamedTuple):
    states: Tree
    """Shaped (times, lanes)."""
    last: _Lanes
    horizon: Array
    """The time that the paths were on their way to, when they stopped."""


def _run_until(
    passage: Passage, streams: Stream, length: int, lanes: _Lanes, time: Array
) -> _Lanes:
    """Waits have no memory, so a path may halt at each time and draw anew."""
    dynamics = passage.dynamics.until(time)[0]

    def block(carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        now, going = carry
        states = run_block(dynamics, now.state, now.step, streams, now.step, length, _never)
        state = jax.tree.map(lambda x: jnp.moveaxis(x[-1], dynamics.axis, 0), states)
        broken = going & jax.vmap(dynamics.broken)(state, now.state)
        moved = going & ~broken
        going = moved & ~jax.vmap(dynamics.has_halted)(state)
        too_long = going & (now.step >= passage.max_steps)
        status = jnp.where(broken, Status.NAN, jnp.where(too_long, Status.STEP_LIMIT, now.status))
        state, step = choose(moved, (state, now.step + length), (now.state, now.step))
        return _Lanes(state, step, status.astype(jnp.int32)), going & ~some(status > 0)

    start = (lanes, jnp.broadcast_to(~some(lanes.status > 0), lanes.step.shape))
    return native(lambda: lax.while_loop(lambda carry: some(carry[1]), block, start)[0])


def _never(step: Array, state: Tree) -> Array:
    return step < 0


def _streams(key: Floats, first: Ints | np.integer, width: int) -> Stream:
    # Keys of neighbouring seeds are neighbours too, so their own members would be the same.
    return members(derive(root(jnp.asarray(key)), 0), indices(width) + first)


def _see(
    shape: tuple[int, int], passage: Passage, times: Array, key: Floats, first: Array
) -> _Seen:
    width, length = shape
    streams = _streams(key, first, width)
    origins = jax.vmap(passage.origin)(streams)

    def to_next_time(carry: tuple[_Lanes, Array], time: Array) -> tuple[tuple[_Lanes, Array], Tree]:
        horizon = jnp.where(some(carry[0].status > 0), carry[1], time)
        lanes = _run_until(passage, streams, length, carry[0], time)
        return (lanes, horizon), passage.dynamics.observe(lanes.state)

    lanes = _Lanes(origins.state, jnp.zeros(width, jnp.int32), jnp.zeros(width, jnp.int32))
    (last, horizon), states = lax.scan(to_next_time, (lanes, times[0]), times)
    return _Seen(states, last, horizon)


@functools.lru_cache(KEPT_FORMS)
def _program(form: Signature, shape: tuple[int, int]) -> Compiled:
    def simulate(*arguments: Tree) -> _Seen:
        return _see(shape, *arguments)  # type: ignore[arg-type]

    return Compiled(simulate, form)


def states_at(key: Floats, passage: Passage, times: Floats, n: int) -> tuple[Tree, Array | bool]:
    """The states of `n` paths at rising times, shaped (n, times); and whether all were sound.

    Only under a trace can they not be. Otherwise a fault is raised.
    """
    if n * len(times) * size(passage.start.output) > _MOST_NUMBERS:
        raise ValueError(
            f"{n:,} paths at {len(times):,} times would hold over {_MOST_NUMBERS:,} amounts. Ask "
            "for fewer, and repeat with other keys."
        )
    paths = Paths(passage, None)
    shape = paths.shape(n)
    width = shape[0]
    firsts = np.arange(0, n, width, dtype=np.int32)
    times = jnp.asarray(times, real())
    if checks.is_traced((key, passage, times)):
        seen = lax.map(functools.partial(_see, shape, passage, times, key), firsts)
        states = jax.tree.map(lambda x: jnp.concatenate(x.swapaxes(1, 2))[:n], seen.states)
        return states, ~jnp.any(seen.last.status > 0)
    form, leaves = form_of(lifted(passage), paths.simple_loops, paths.suits_native_loops)
    batches = []
    for first in firsts:
        seen = jax.device_get(_program(form, shape)(leaves, times, key, first))
        _raise_fault(passage, _streams(key, first, width), seen)
        batches.append(seen.states)
    return jax.tree.map(lambda *x: np.concatenate(x, 1).swapaxes(0, 1)[:n], *batches), True


def _raise_fault(passage: Passage, streams: Stream, seen: _Seen) -> None:
    if not seen.last.status.any():
        return
    (state, step, status), stream = take((seen.last, streams), seen.last.status.argmax())
    if status == Status.NAN:
        passage = evolve(passage, dynamics=passage.dynamics.until(seen.horizon)[0])
    site = np.array([step, step, *stream], np.uint32)
    raise SimulationError(explain_path(passage, int(status), state, site), Status(int(status)))
