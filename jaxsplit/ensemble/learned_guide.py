"""When an ensemble learns its guide, how it then uses it, and what its result says of that."""

import jax.numpy as jnp
from jax import Array

from ..base import platforms
from ..base.arrays import size
from ..processes.abilities import Tabulation
from ..processes.passage import Passage
from ..processes.wrapped import Wrapped
from ..splitting.outcome import Run
from ..splitting.paths import Paths
from .committor.guide import Learned, Training
from .committor.learner import Learner
from .committor.network import Network, NetworkForm
from .proposals import Tilting
from .weighted_paths import Rules

_EVEN = 0.25
"""A root should be worth this share of an independent hit."""
_MOST_COPIES = 4
_BEYOND_CERTAINTY = 20.0
"""Far from its samples a network may rise without end, and paths that stray there would be split
for ever. So its log chance counts only up to this, which is far more than its usual error."""
_ENOUGH_IF_UNEVEN = 2500
"""In a wide state, a guide that those copies cannot make even has holes that few paths find. With
roots that were worth a few hundred hits, such runs have been off by over four of their errors."""


def _score_is_enough(passage: Passage) -> bool:
    """Whether the chance of the event depends on just the score and the time left."""
    plain_question = passage.after is None and not passage.latent_size
    table = passage.dynamics.ability(Tabulation)
    # Cycles are short and start alike, so a table serves them whatever their jumps.
    suffices = table is not None and (table.table_suffices or isinstance(passage.dynamics, Wrapped))
    is_scalar = size(passage.start.output) == 1 and not passage.has_numbered_states
    return is_scalar and plain_question and suffices


def needs_network(passage: Passage) -> bool:
    # Training takes a million steps or so, which a simulator on the host cannot spare.
    return passage.guide is None and not (passage.blackbox or _score_is_enough(passage))


class TangentPaths(Paths):
    """Paths of a large network under a learned guide. XLA's quicker code generator would make
    their steps nearly three times as slow."""

    @property
    def simple_loops(self) -> bool:
        return False


def _copies(guide: Learned, tilting: Tilting) -> Array:
    """Into how many paths each root splits at once. Under a guide whose own rollouts had uneven
    weights, single paths would deliver too skewed a weight for an interval."""
    for_even_weights = jnp.clip(jnp.round(_EVEN / guide.ess_fraction), 1, _MOST_COPIES)
    # A rollout that drew each step several times was only as even as this many unsteered paths.
    return jnp.maximum(for_even_weights, tilting.steps_a_move)


def learner_of(passage: Passage) -> Learner[Network]:
    return Learner(passage, NetworkForm(), platforms.settings().training_paths)


def under_learned_guide(rules: Rules, passage: Passage, guide: Learned[Network]) -> Rules:
    return rules._replace(
        start_tilt=guide.start_tilt,
        copies=_copies(guide, learner_of(passage).tilting),
        ceiling=_BEYOND_CERTAINTY - guide.offset,
        log2_refresh=guide.log2_refresh if rules.steers else None,
    )


def with_training(run: Run, training: Training[Network], n: int) -> Run:
    """A run of `n` roots, with its guide and the doubts that the training has left."""
    run = run._replace(fit=training.guide).with_findings(
        missed=training.schedule.missed,
        gloomy_guide=training.schedule.has_crept(training.guide.ess_fraction),
        unfitted_guide=training.schedule.unfitted,
    )
    if training.adjoints is None:
        return run
    share = training.guide.ess_fraction
    is_uneven = (share < _EVEN / _MOST_COPIES) & (share * n < _ENOUGH_IF_UNEVEN)
    return run.with_findings(uneven_guide=is_uneven)
