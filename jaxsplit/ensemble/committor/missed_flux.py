"""The flux that a guide misses, where it underestimates the committor just beside its paths.

Overestimates of the committor attract samples and get corrected; underestimates do not, and the
ensemble's roulette ends the few paths that go there. So training can settle on one channel, with
even weights, while a far likelier one begins a jump away. The rates show that with no path: by the
backward equation, the chance from a state follows from those of its successors.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import indices, take
from ...processes.dynamics import offered
from ...processes.jumps.clocked import ClockedDynamics, JumpState
from ...processes.jumps.thinning import GeneralGillespie
from ...processes.passage import Passage
from ..proposals import StateGuide, for_successors
from ..tangents import is_large_network
from .samples import Samples

_PROBES = 4096
"""This many samples have one successor looked at. The fewest samples are as many."""
_SLACK = 2.0
"""In log probability. A weight window mends a guide that is too low by less."""


def can_probe(passage: Passage) -> bool:
    """Whether a state has a few successors that can be listed, and their rates be worked out."""
    jumps = passage.dynamics
    if not isinstance(jumps, ClockedDynamics) or is_large_network(passage):
        return False
    if isinstance(jumps, GeneralGillespie) and (jumps.has_random_jumps or jumps.agenda is not None):
        return False
    return not jumps.stepper().loops


def _implied(passage: Passage, guide: StateGuide, x: JumpState) -> Array:
    """The value at `x` that the guide's values at its successors imply."""
    rates, _, successors, _ = offered(passage.dynamics, ClockedDynamics).neighbours(x)
    time = x.clock.value
    values = jax.vmap(for_successors(passage, guide, time, x))(successors)
    inflow = jax.nn.logsumexp(values + jnp.log(rates), where=rates > 0)
    decay = jnp.maximum(-jax.grad(guide)(time, x), 0)
    return inflow - jnp.log(rates.sum() + decay)


def missed_flux_share(passage: Passage, guide: StateGuide, samples: Samples) -> Array:
    """About the share of p that passes through states at which the guide is far too low. It sees
    one jump ahead, so the true share may be much larger."""

    def share_of_step(row: Array, number: Array, x: JumpState) -> Array:
        rates, _, successors, _ = offered(passage.dynamics, ClockedDynamics).neighbours(x)
        reaction = row % rates.size
        beside = take(successors, reaction)
        time = x.clock.value
        there = _implied(passage, guide, beside)
        here = jnp.maximum(guide(time, x), _implied(passage, guide, x))
        chance = rates[reaction] / rates.sum() * jnp.exp(there - here)
        level, ended = passage.evaluate(number + 1, beside)
        goes_on = (level < passage.goal) & ~ended & (chance > 0)
        is_underestimated = goes_on & (there > guide(time, beside) + _SLACK)
        return jnp.where(is_underestimated, rates.size * jnp.minimum(chance, 1), 0)

    probed = jax.tree.map(lambda x: x[:_PROBES], samples)
    shares = jax.vmap(share_of_step)(indices(_PROBES), probed.step.number, probed.step.before)
    return jnp.mean(probed.weight * probed.length * shares)
