"""A pool of lanes that works through a queue of jobs of unequal length.

A masked `vmap` waits for its longest job and idles most of the time. Here every lane takes a block
of steps, and the lanes that have finished hand in their results and take the next jobs.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.native import is_allowed, native
from ..base.arrays import Counter, choose, count, indices, some
from .selection import running_sum

Lanes = TypeVar("Lanes")
"""Whatever the caller keeps of its jobs under way, with a row for each lane."""
Results = TypeVar("Results")
_CHUNK = 256
"""This many short jobs fill the vector unit, and waste little of it on the last few."""
_ALL_DONE, _AT_WORK, _FAILED = range(3)


class BlockResult(NamedTuple, Generic[Lanes]):
    """What one block did in each lane."""

    lanes: Lanes
    finished: Array
    failed: Array
    steps: Array


class Pool(NamedTuple, Generic[Lanes, Results]):
    lanes: Lanes
    jobs: Array
    queued: Array
    """The first job that no lane has taken."""
    results: Results
    failed: Array
    steps: Counter
    blocks: Array


def in_chunks(
    total: Array, most: int, work: Callable[[Array, Results], Results], results: Results
) -> Results:
    """Call `work(jobs, results)` on rising runs of jobs that cover `0 .. total - 1` of `most`.

    A native loop stops at `total`. Any other program does better with all the jobs at once, so
    `work` must mask those from `total` on.
    """
    if not is_allowed():
        return work(indices(most), results)
    width = min(most, _CHUNK)

    def chunk(number: Array, results: Results) -> Results:
        return work(number * width + indices(width), results)

    return native(lambda: lax.fori_loop(jnp.int32(0), -(-total // width), chunk, results))


def whole_chunks(most: int) -> int:
    """How many rows hold the jobs of every chunk, the last one's spare ones too."""
    width = min(most, _CHUNK) if is_allowed() else most
    return -(-most // width) * width


def set_rows(table: Array, jobs: Array, values: Array) -> Array:
    """Write the `values` of a chunk of `jobs` into a table of `whole_chunks` rows."""
    return lax.dynamic_update_slice_in_dim(table, values, jobs[0], 0)


def run_queue(
    total: Array,
    width: int,
    load: Callable[[Array], Lanes],
    advance: Callable[[Lanes, Array, Array], BlockResult[Lanes]],
    store: Callable[[Results, Array, Lanes, Array], Results],
    results: Results,
) -> Pool[Lanes, Results]:
    """Run jobs `0 .. total - 1` on `width` lanes, or stop at the first that fails.

    `load(jobs)` makes lanes, `advance(lanes, jobs, working)` runs one block, and
    `store(results, jobs, lanes, mask)` keeps the finished ones. Idle lanes repeat the last job,
    so user code never meets an invented state.
    """

    def clip(jobs: Array) -> Array:
        return jnp.minimum(jobs, jnp.maximum(total - 1, 0))

    def busy(pool: Pool) -> Array:
        return some(pool.jobs < total) & ~some(pool.failed)

    def block(pool: Pool) -> Pool:
        working = pool.jobs < total
        outcome = advance(pool.lanes, clip(pool.jobs), working)
        finished = outcome.finished & ~outcome.failed
        done = finished & working
        jobs = jnp.where(done, pool.queued + running_sum(done) - 1, pool.jobs)
        return Pool(
            lanes=choose(finished, load(clip(jobs)), outcome.lanes),
            jobs=jobs,
            queued=pool.queued + count(done),
            results=store(pool.results, pool.jobs, outcome.lanes, done),
            failed=outcome.failed & working,
            steps=pool.steps.plus(Counter.of(jnp.sum(jnp.where(working, outcome.steps, 0)))),
            blocks=pool.blocks + 1,
        )

    jobs = indices(width)
    failed = jnp.zeros(width, bool)
    first = Pool(
        lanes=load(clip(jobs)),
        jobs=jobs,
        queued=jnp.int32(width),
        results=results,
        failed=failed,
        steps=Counter.of(0),
        blocks=jnp.int32(0),
    )
    return native(lambda: lax.while_loop(busy, block, first))


def run_together(
    total: Array, lanes: Lanes, advance: Callable[[Lanes, Array], BlockResult[Lanes]]
) -> Pool[Lanes, Lanes]:
    """Run the first `total` of these lanes, each with a job of its own, until all have finished.

    With no queue, a pass is little more than the block itself. The results are the lanes.
    """
    jobs = indices(len(jax.tree.leaves(lanes)[0]))

    def block(pool: Pool) -> Pool:
        working = (pool.jobs < total) & ~pool.failed
        outcome = advance(pool.lanes, working)
        failed = outcome.failed & working
        jobs = jnp.where(outcome.finished, total, pool.jobs)
        return pool._replace(
            lanes=outcome.lanes,
            jobs=jobs,
            # One reduction says both whether any lane is at work and whether any has failed.
            queued=jnp.max(jnp.where(failed, _FAILED, jobs < total)).astype(jnp.int32),
            results=pool.results + outcome.steps.astype(jnp.uint32),
            failed=failed,
            blocks=pool.blocks + 1,
        )

    busy = (total > 0).astype(jnp.int32)
    steps = jnp.zeros(jobs.size, jnp.uint32)
    start: Pool = Pool(
        lanes=lanes,
        jobs=jobs,
        queued=busy,
        results=steps,
        failed=jobs < 0,
        steps=Counter.of(0),
        blocks=jnp.int32(0),
    )
    pool = lax.while_loop(lambda pool: pool.queued == _AT_WORK, block, start)
    return pool._replace(results=pool.lanes, steps=Counter.of_sum(pool.results))
