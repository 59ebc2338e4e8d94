"""Which round comes next, and when training ends.

The level first climbs to the threshold. A round that fails to raise it is followed by one with
exploration tilts. At the threshold, a few rounds settle the guide, and then a search with
exploration tilts looks for lost channels. If it finds any, the guide is settled again and the
search is repeated. A guide under which the estimate is still rising is being led to likelier
channels, and is not settled. If the last round finds its guide good, it changes nothing, so that
fresh paths have tried the final guide.

The steps of a chain say little about each number of a wide state, and a fit to them is mostly
noise. So there the guide begins with the score and the time, until fresh paths show it lacking.
The paths of the round that would first fit the state have the last word: if they find the guide
good without it, it stays withheld.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...base.records import stored
from ...base.types import real
from ...splitting.audits.scouts import NEGLIGIBLE_SHARE

_SETTLING = 4
"""This many rounds at the threshold come before a search, and this many after the last one.
One that shows the guide to be good counts for all of them."""
_FAIR = 0.4
_WORTH_A_ROUND = 1.1
"""A guide with that share of a good one's ESS fraction counts as good, once a round raises it by
less than this factor. A round costs about a tenth of a run, and so must save as much."""
_HARMED = 0.5
"""But not if the round has left less than this share of the ESS fraction."""
_USUAL_SEARCHES = 3
_MOST_SEARCHES = 5
"""Searches go on while they find strange hits, and beyond the usual number if those matter."""
_MOST_STALLS = 6
"""After this many rounds in a row with no new best level, the threshold is out of reach."""
_DEEPER = 4.0
"""Each of them after the first lets the exploration tilts go further by this, since the next rise
of a flat score may be far rarer than all before it."""
_PATIENCE = 2
"""A state that is withheld from the guide is shown to it after this many disappointing rounds."""
_RISE = math.log(2)
"""An estimate that passes all before it by this much shows a likelier channel."""
_CREEP = math.log(5)
_MANY_POOR_ROUNDS = 4
"""A guide under which the estimate has risen by this much, in as many rounds of uneven weights, has
crept from channel to channel. It may lack another that begins too far off to be seen."""
_NEARLY_EXACT = 0.7
"""But not if what a search found explains the rise. Nor if its ESS fraction ends above
this, as it does where it has only been slow to learn a rare jump."""
_MOST_ROUNDS = 60
"""Each round of the climb gains a factor of ten or more, so this is seldom the limit."""


class Outcome(NamedTuple):
    """What a round showed."""

    level: Array
    arrived: Array
    """Whether that level is the threshold."""
    good: Array
    poor: Array
    """Whether the weights were even enough for the guide to be final; or so uneven that it may
    lack something."""
    missed: Array
    """After a search, the probability of its strange hits as a multiple of p; or zero."""
    log_p: Array
    """Its estimate; or minus infinity, if that is too rough to compare with the others."""
    explains_creep: Array | bool = False
    """Whether it was a search that found enough to explain a rise of the estimate."""


@stored(
    "Schedule",
    "round arrived exploring=pushed settling searches missed best_level stalls",
    added="patience creep is_explained highest_log_p poor_rounds unfitted",
)
class Schedule(NamedTuple):
    round: Array
    arrived: Array
    exploring: Array
    """Whether the next rollout has exploration tilts."""
    settling: Array
    """How many more rounds must settle the guide."""
    searches: Array
    missed: Array
    """What the last search found; see `Outcome`."""
    best_level: Array
    stalls: Array
    patience: Array
    """While this is positive, the guide sees only the score and the time."""
    creep: Array
    """By how much the estimate at the threshold has risen, with no search to explain it."""
    is_explained: Array
    """Whether the last search does."""
    highest_log_p: Array
    poor_rounds: Array
    """How many rounds at the threshold have had uneven weights."""
    unfitted: Array
    """Whether most gradients of the last fit were not finite, or short of the threshold zero."""

    @staticmethod
    def first(level: Array, withholds_state: bool) -> "Schedule":
        return Schedule(
            round=jnp.int32(0),
            arrived=jnp.array(False),
            exploring=jnp.array(False),
            settling=jnp.int32(2 * _SETTLING),
            searches=jnp.int32(0),
            missed=jnp.zeros((), real()),
            best_level=level,
            stalls=jnp.int32(0),
            patience=jnp.int32(_PATIENCE * withholds_state),
            creep=jnp.zeros((), real()),
            is_explained=jnp.array(False),
            highest_log_p=jnp.zeros((), real()),
            poor_rounds=jnp.int32(0),
            unfitted=jnp.array(False),
        )

    @property
    def searching(self) -> Array:
        return self.exploring & self.arrived

    @property
    def scouting(self) -> Array:
        """Whether the next rollout looks for rare starts too. Short of the threshold, exploration
        tilts get their turn first."""
        return self.exploring & (self.arrived | (self.stalls > 1))

    @property
    def deepening(self) -> Array:
        """By how much, in log probability, exploration tilts go further than the present level
        would ask."""
        return _DEEPER * jnp.maximum(self.stalls - 1, 0).astype(real())

    @property
    def done(self) -> Array:
        settled = (self.settling <= 0) & ~self.exploring
        return settled | (self.stalls >= _MOST_STALLS) | (self.round >= _MOST_ROUNDS)

    def has_crept(self, ess_fraction: Array) -> Array:
        """Whether a guide that ends with this ESS fraction may still underestimate a channel."""
        was_slow = (self.creep > _CREEP) & (self.poor_rounds >= _MANY_POOR_ROUNDS)
        return was_slow & (ess_fraction < _NEARLY_EXACT)

    def may_lack_a_channel(self, ess_fraction: Array) -> Array:
        """Whether that, or the last search, leaves the guide in doubt."""
        return (self.missed > NEGLIGIBLE_SHARE) | self.has_crept(ess_fraction)

    def is_good(self, ess_fraction: Array, before: Array, good_share: float) -> Array:
        """Whether more training would cost more than it saves, for a guide whose rollout had this
        ESS fraction, where the rollout `before` it had that."""
        has_levelled_off = (ess_fraction < _WORTH_A_ROUND * before) & (
            ess_fraction > _HARMED * before
        )
        is_fair = ess_fraction > _FAIR * good_share
        return (ess_fraction > good_share) | (self.arrived & is_fair & has_levelled_off)

    def with_reprieve(self, outcome: Outcome, is_blind: Array) -> "Schedule":
        """With patience for another round, if a guide that `is_blind` to the state has proved good
        at the threshold, and no search speaks against it."""
        has_proved_good = outcome.good & outcome.arrived & ~self.searching
        deserves_it = is_blind & has_proved_good & (self.missed <= NEGLIGIBLE_SHARE)
        return self._replace(patience=jnp.maximum(self.patience, deserves_it))

    def ends_with(self, outcome: Outcome) -> Array:
        """Whether this round shows its guide to be final."""
        return outcome.good & ~self.done & self.after(outcome).done

    @property
    def share_settled(self) -> Array:
        return jnp.clip(1 - self.settling / (2 * _SETTLING), 0, 1)

    def after(self, outcome: Outcome) -> "Schedule":
        settles = self.arrived & outcome.arrived & ~self.searching
        settling = self.settling - settles * jnp.where(outcome.good, _SETTLING, 1)
        after_search = jnp.where(outcome.missed > 0, 2 * _SETTLING, _SETTLING)
        settling = jnp.where(self.searching, after_search, settling)
        compares = settles & (self.highest_log_p > -jnp.inf)
        rise = jnp.where(compares, jnp.maximum(outcome.log_p - self.highest_log_p, 0), 0)
        has_risen = rise > _RISE
        settling = jnp.where(has_risen, 2 * _SETTLING, settling)
        searches = jnp.where(has_risen, 0, self.searches)
        most = jnp.where(self.missed > NEGLIGIBLE_SHARE, _MOST_SEARCHES, _USUAL_SEARCHES)
        worth_a_search = (searches == 0) | ((self.missed > 0) & (searches < most))
        searches_next = settles & (settling <= _SETTLING) & worth_a_search
        stalled = (outcome.level <= self.best_level) & ~outcome.arrived
        is_poor = jnp.where(self.searching, outcome.missed > NEGLIGIBLE_SHARE, outcome.poor)
        disappoints = (stalled | is_poor).astype(jnp.int32)

        highest_log_p = jnp.maximum(self.highest_log_p, outcome.log_p)
        is_explained = jnp.where(self.searching, outcome.explains_creep, self.is_explained)
        return Schedule(
            round=self.round + 1,
            arrived=outcome.arrived,
            exploring=searches_next | (stalled & ~self.exploring),
            settling=settling.astype(jnp.int32),
            searches=searches + self.searching,
            missed=jnp.where(self.searching, outcome.missed, self.missed),
            best_level=jnp.maximum(self.best_level, outcome.level),
            stalls=jnp.where(stalled, self.stalls + 1, 0),
            patience=jnp.maximum(self.patience - disappoints, 0),
            creep=jnp.where(is_explained, 0, self.creep + rise),
            is_explained=is_explained,
            highest_log_p=jnp.where(self.arrived, highest_log_p, outcome.log_p),
            poor_rounds=self.poor_rounds + (settles & outcome.poor),
            unfitted=self.unfitted,
        )
