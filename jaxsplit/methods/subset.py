"""Waste-free subset simulation."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..engine.arrays import count
from ..engine.noise import Stream
from ..engine.resampling import rounding_overlap, take_turns
from ..engine.selection import kth_smallest, successor
from ..problems import Exceedance
from ..records import static
from .ledger import charge
from .method import Method, Stage, add_overlap, cut, found, knot_count, room

_PLENTY = 50
"""Ending early with k hits biases p by at most 1 / (e k)."""


class SubsetSimulation(Method):
    """Subset simulation (Au and Beck, "Estimation of small failure probabilities in high
    dimensions by subset simulation"), the default for `Exceedance` problems.

    Each stage keeps the best `keep * n` inputs, and runs a Markov chain above their level from
    each, keeping every state (Dau and Chopin, "Waste-free sequential Monte Carlo"). The estimate
    is the product of the shares really kept, so ties need no care.

    Args:
        n: Score calls a level.
        keep: The share of inputs that seeds the next level.
        kernel: How inputs are moved; see `js.kernels`. Its `steps` thins the chains.
        max_levels: More levels than this is a fault. The default reaches p = 1e-100.

    >>> import jax, jaxsplit as js
    >>> model = js.models.four_branch()
    >>> js.estimate(jax.random.key(0), model.problem, js.SubsetSimulation(10_000)).cost
    30000
    """

    n: int = static()
    keep: float = static(default=0.1)
    _: KW_ONLY
    kernel: Any = None
    max_levels: int | None = static(default=None)

    def _check(self, problem: Any) -> None:
        if not isinstance(problem, Exceedance):
            raise TypeError(
                "`method` cannot be `SubsetSimulation` for a `FirstPassage` problem: it moves "
                "random inputs. Use `js.AMS(n)` for paths."
            )

    def _init(self, space: Any, stream: Stream, log_enough: Array) -> Stage:
        stages = room(self.max_levels, round(self.keep * self.n) / self.n)
        return found(space, stream, self.n, stages, knot_count(self.keep), log_enough)

    def _step(self, space: Any, stage: Stage) -> Stage:
        levels, chains = stage.particles.level, round(self.keep * self.n)
        level = kth_smallest(levels, self.n - chains)
        # Where few inputs clear a plateau, first gather them all on it.
        gather = (2 * count(levels > level) < chains) & (count(levels < level) > self.n // 10)
        target = jnp.where(gather, level, successor(level))
        # Where many clear it and all are in the event, another level would only spend calls.
        hits = count(levels >= space.goal)
        arrived = (hits >= _PLENTY) & (hits == count(levels >= target))
        level, target = (jnp.where(arrived, space.goal, x) for x in (level, target))
        stage, survivors = cut(space, stage, level, target, self.keep, self.n)

        def next_level(stage: Stage) -> Stage:
            seeds = take_turns(stage.draw(1), survivors, chains)
            particles, tuning, report = space.chains(
                stage.draw(0), stage.tuning, stage.particles, seeds, target, stage.ledger.running
            )
            stage = stage._replace(
                tick=stage.tick + 1,
                particles=particles,
                family=jnp.resize(stage.family[seeds], (self.n,)),
                tuning=tuning,
                ledger=charge(stage.ledger, report),
            )
            return add_overlap(stage, rounding_overlap(count(survivors), chains))

        return lax.cond(stage.ledger.running, next_level, lambda stage: stage, stage)
