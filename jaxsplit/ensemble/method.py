"""The weighted ensemble, with steering."""

import functools
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.traced import see_derivative_rules
from ..base import platforms, purposes
from ..base.arrays import Counter, choose, count, indices, some, zeros
from ..base.noise import Stream, derive, members
from ..base.records import derived, evolve, static, stored
from ..base.status import Status
from ..base.types import Floats, Function
from ..processes.abilities import Tabulation
from ..processes.dynamics import for_network, offered, steering_obstacle
from ..processes.passage import Passage
from ..processes.problems import FirstPassage, Problem
from ..splitting.method import Bounds, Carried, Forks, Method, Steers, Trains
from ..splitting.minimum import lowered_by_pilot, with_goal
from ..splitting.outcome import Run
from ..splitting.paths import Path, Paths
from ..splitting.space import Particles, Report, Space
from ..splitting.stages import bare_state, summarise_weights
from ..splitting.state import Purpose, State, add_report, joined, stop, unspent
from . import teams
from .committor.guide import Learned, Training, carried_over
from .committor.network import Network
from .committor.rollouts import TOO_EARLY
from .learned_guide import (
    TangentPaths,
    learner_of,
    needs_network,
    under_learned_guide,
    with_training,
)
from .pilot import Pilot, climb, start_pilot
from .population import Arrivals, Population, buffer_size, empty_population, is_over, some_passes
from .proposals import StateGuide
from .table import GuideTable, fit_guide, needs_model
from .tangents import is_large_network
from .weighted_paths import Rules

_PILOT = 256
_FINE_PILOT = 1024
_LONG_RUN = 8000
"""From this many roots on, a steered diffusion gets the finer pilot."""


@stored("EnsembleState", "pilot table population", added="training resting")
class EnsembleState(NamedTuple):
    """A run that finds its own guide has a pilot and a table, or else the training of a network."""

    pilot: Pilot | None
    table: GuideTable | None
    population: Population
    training: Training[Network] | None = None
    resting: Floats | None = None
    """If the population is in teams, those that another thread is moving."""

    @property
    def has_guide(self) -> Array | bool:
        """Whether the guide is final. Only then do the paths that count begin."""
        if self.training is not None:
            return self.training.schedule.done
        return True if self.pilot is None else self.pilot.done

    @property
    def arrivals(self) -> Arrivals:
        """What the roots have delivered. With teams, the first rows may belong to no root."""
        arrivals = self.population.arrivals
        return arrivals if self.resting is None else teams.pooled(arrivals)


class WeightedEnsemble(Method[EnsembleState], Trains, Forks, Bounds, Steers):
    """Weighted paths, kept in a window of importance and steered towards the event (after Huber
    and Kim, "Weighted-ensemble Brownian dynamics simulations for protein association reactions").

    A path whose weight times exp(guide) has doubled is split, and one for which it has halved plays
    roulette; with no steering the factor is three. Steering shifts a diffusion's normals by
    sqrt(dt) noise' grad(guide), or multiplies each rate of a jump process by exp(the change of the
    guide), and the weight takes the likelihood ratio. The estimate is the mean weight that a
    started path delivers to the event. It is unbiased whatever the guide.

    Args:
        n: The number of paths that are started.
        guide: `guide(t, x)`, about the log of the chance of success from there, up to a constant.
            By default the run finds one first, and `cost` includes that. It trains a small network
            on the whole state, which `Result.guide` returns. For a scalar state, and for a
            black box, it makes do with a table over the score and the time left.
        steer: By default, wherever the process and the guide allow it.

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.drifted_brownian(12.0)
        >>> result = js.estimate(jax.random.key(0), model.problem, js.WeightedEnsemble(2000))
        >>> low, high = result.interval(0.999)
        >>> bool(low < model.p < high), bool(result.rel_error < 0.03)
        (True, True)
    """

    _: KW_ONLY
    guide: Function | None = None
    steer: bool | None = static(default=None)
    differentiated: tuple[bool, ...] | None = derived(default=None, static=True)
    """Which leaves of the dynamics to gather the gradient for."""
    learns: bool | None = derived(default=None, static=True)
    """Whether the run trains a network."""
    team_count: int | None = derived(default=None, static=True)
    """Among how many teams the roots are divided; see `teams`."""
    slots: int | None = derived(default=None, static=True)
    """The width of a team's buffer."""
    problems = (FirstPassage,)
    finds_quantiles = False
    weighted = True
    replays = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.steer, bool | None):
            raise TypeError(f"`steer` must be True, False or None, not {self.steer!r}.")

    @property
    def has_fit(self) -> bool:
        return bool(self.learns)

    @property
    def parts(self) -> int:
        return self.team_count or 1

    def make_space(self, problem: Problem) -> Space:
        space = see_derivative_rules(super().make_space(problem))
        if (
            isinstance(space, Paths)
            and needs_network(space.passage)
            and is_large_network(space.passage)
        ):
            return TangentPaths(space.passage, space.lanes)
        return space

    def bind(self, space: Space[Passage], sign: int) -> Self:
        passage = space.problem
        obstacle = steering_obstacle(passage.dynamics, passage.guide or passage.score)
        if self.steer and obstacle:
            raise ValueError(f"`steer=True` cannot be honoured: {obstacle}. Leave `steer` out.")
        steer = self.steer is not False and not obstacle
        bound = evolve(super().bind(space, sign), steer=steer, learns=needs_network(passage))
        # A simulator on the host is never called from two threads, and likes large batches.
        if passage.blackbox is None:
            return bound.with_roots(self.n)
        bound = evolve(bound, team_count=1)
        return evolve(bound, slots=bound.slots_under(platforms.CPU))

    def with_roots(self, n: int) -> Self:
        """The bound method, laid out for `n` roots."""
        bound = evolve(self, n=n, team_count=teams.team_count(n))
        return evolve(bound, slots=bound.slots_under(platforms.settings()))

    def slots_under(self, settings: platforms.Settings) -> int:
        return buffer_size(teams.roots_each(self.n, self.parts), self.parts, settings)

    def _rules(self, passage: Passage, extra: EnsembleState) -> Rules:
        def guide(peak: Array) -> StateGuide:
            if extra.training is not None:
                return learner_of(passage).on_states(extra.training.guide)
            if extra.table is not None:
                return functools.partial(extra.table.on_path, passage, peak=peak)
            given = passage.guide
            assert given is not None
            return lambda t, state: given(t, passage.dynamics.observe(state))

        is_network = self.learns or (passage.guide and passage.guide.program.uses("dot_general"))
        dynamics = for_network(passage.dynamics) if is_network else passage.dynamics
        rules = Rules(
            passage=evolve(passage, guide=None, dynamics=dynamics),
            guide=guide,
            steers=bool(self.steer),
            flags=self.differentiated or (),
            start_tilt=None,
            copies=None,
        )
        if extra.training is None:
            return rules
        return under_learned_guide(rules, passage, extra.training.guide)

    def init(
        self, space: Space[Passage], stream: Stream, log_p_stop: Array
    ) -> State[EnsembleState]:
        passage = space.problem
        flags = self.differentiated or ()
        roots = teams.roots_each(self.n, self.parts)
        assert self.slots is not None
        population = empty_population(evolve(passage, guide=None), stream, roots, self.slots, flags)
        extra = EnsembleState(pilot=None, table=None, population=population)
        if self.parts > 1:
            population = teams.stacked(population, self.n, self.parts)
            extra = extra._replace(population=population, resting=jnp.zeros(self.parts, bool))
        if self.learns:
            extra = extra._replace(training=learner_of(passage).begin(derive(stream, 0)))
        elif passage.guide is None:
            # Steering turns the noise of a guide into variance, so a long run repays a better one.
            finer = self.steer and passage.is_diffusion and self.n >= _LONG_RUN
            paths = _FINE_PILOT if finer else _PILOT
            pilot = start_pilot(Paths(passage, None), derive(stream, 0), paths)
            table = jax.eval_shape(lambda: fit_guide(passage, pilot, stream, jnp.array(True))[0])
            extra = extra._replace(pilot=pilot, table=zeros(table))
        report = Report.empty(zeros(passage.example))
        return bare_state(stream, report, self.n, 1, log_p_stop, extra)

    def init_from(
        self, space: Space[Passage], stream: Stream, log_p_stop: Array, fit: Learned[Network]
    ) -> State[EnsembleState]:
        state = self.init(space, stream, log_p_stop)
        assert state.extra.training is not None
        schedule = state.extra.training.schedule._replace(settling=jnp.int32(0))
        training = state.extra.training._replace(guide=fit, schedule=schedule)
        return state._replace(extra=state.extra._replace(training=training))

    def carried_into(
        self, space: Space[Passage], state: State[EnsembleState], carried: Carried
    ) -> State[EnsembleState]:
        if state.extra.training is None or not isinstance(carried.fit, Learned):
            return state
        training = carried_over(state.extra.training, carried.fit, carried.log_p, space.problem)
        return state._replace(extra=state.extra._replace(training=training))

    def fit_of(self, state: State[EnsembleState]) -> Learned[Network] | None:
        return None if state.extra.training is None else state.extra.training.guide

    def step(self, space: Space[Passage], state: State[EnsembleState]) -> State[EnsembleState]:
        passage = space.problem
        state = state._replace(iteration=state.iteration + 1)
        move = functools.partial(self._move, passage)
        if state.extra.pilot is None:
            return move(state)
        explore = functools.partial(self._explore, passage)
        return lax.cond(state.extra.has_guide, move, explore, state)

    def trainer(self) -> Self:
        return evolve(self, n=None, team_count=None, slots=None)

    def with_population(
        self, state: State[EnsembleState], source: State[EnsembleState] | None
    ) -> State[EnsembleState]:
        population: Any = source and source.extra.population
        resting = None if source is None else source.extra.resting
        return state._replace(extra=state.extra._replace(population=population, resting=resting))

    def is_training(self, state: State[EnsembleState]) -> Array:
        assert state.extra.training is not None
        return ~state.extra.training.schedule.done

    def train(self, space: Space[Passage], state: State[EnsembleState]) -> State[EnsembleState]:
        state = state._replace(iteration=state.iteration + 1)
        assert state.extra.training is not None
        live = state.history.running & self.is_training(state)
        stream = state.draw(Purpose.MOVES)
        training, report = learner_of(space.problem).one_round(stream, state.extra.training, live)
        return state._replace(
            history=add_report(state.history, report), extra=state.extra._replace(training=training)
        )

    def _explore(self, passage: Passage, state: State[EnsembleState]) -> State[EnsembleState]:
        """One stage of the pilot; after the last, the guide is fitted."""
        assert state.extra.pilot is not None
        live = state.history.running & ~state.extra.pilot.done
        exploring = offered(passage.dynamics, Tabulation).exploring(passage.height_of)
        paths = Paths(evolve(passage, dynamics=exploring), None)
        pilot, report = climb(
            paths, state.draw(Purpose.MOVES), state.extra.pilot, live, needs_model(passage)
        )
        fits = live & pilot.done & report.ok
        table, cost = lax.cond(
            fits,
            lambda: fit_guide(passage, pilot, state.draw(Purpose.SELECTION), fits),
            lambda: (state.extra.table, jnp.int32(0)),
        )
        report = report._replace(cost=report.cost.plus(Counter.of(cost)))
        return state._replace(
            history=add_report(state.history, report),
            extra=state.extra._replace(pilot=pilot, table=table),
        )

    def _move(self, passage: Passage, state: State[EnsembleState]) -> State[EnsembleState]:
        """Some passes of the population."""
        extra = state.extra
        stream = derive(state.stream, 0, purposes.FINAL)
        rules = self._rules(passage, extra)
        live = state.history.running & extra.has_guide
        move = functools.partial(some_passes, rules)
        if extra.resting is None:
            paths, report = move(stream, extra.population, live)
            over = is_over(paths)
        else:
            working = live & teams.at_work(extra.population, extra.resting)
            paths, report = teams.move_teams(move, stream, extra.population, working)
            # With no fault, a report must not show which team happened to move last.
            blank = zeros((report.faulty_state, report.site))
            faulty_state, site = choose(report.ok, blank, (report.faulty_state, report.site))
            report = report._replace(faulty_state=faulty_state, site=site)
            over = ~some(teams.at_work(paths, extra.resting))
        history = stop(add_report(state.history, report), over, Status.OK)
        return state._replace(history=history, extra=extra._replace(population=paths))

    def watched(
        self, space: Space[Passage], state: State[EnsembleState], log_p_min: Array
    ) -> State[EnsembleState]:
        if (training := state.extra.training) is not None:
            log_p = jnp.where(training.level > TOO_EARLY, training.log_p, 0)
            return lowered_by_pilot(space, state, training.level, log_p, log_p_min)[0]
        # The pilot of a jump process is hurried upwards, and so measures no probability.
        if (pilot := state.extra.pilot) is None or space.problem.is_jump_process:
            return state
        log_p = -pilot.depths[pilot.knots - 1]
        state, lowers = lowered_by_pilot(space, state, pilot.level, log_p, log_p_min)
        # Its steps and its bins were laid out for the old goal, so it begins again.
        paths = Paths(with_goal(space, state.lowered).problem, None)
        afresh = start_pilot(paths, derive(state.stream, 0), pilot.particles.level.size)
        return state._replace(extra=state.extra._replace(pilot=choose(lowers, afresh, pilot)))

    def can_fork(self, state: State[EnsembleState]) -> Array | bool:
        return self.parts > 1 and state.extra.has_guide

    def fork(self, state: State[EnsembleState], threads: int) -> list[State[EnsembleState]]:
        owner = teams.owners(self.parts, threads)
        return [
            state._replace(
                history=unspent(state.history) if thread else state.history,
                extra=state.extra._replace(resting=owner != thread),
            )
            for thread in range(threads)
        ]

    def join(self, forks: list[State[EnsembleState]]) -> State[EnsembleState]:
        population = teams.gathered([fork.extra.population for fork in forks])
        extra = forks[0].extra._replace(population=population, resting=np.zeros(self.parts, bool))
        return forks[0]._replace(history=joined([fork.history for fork in forks]), extra=extra)

    def finish(self, space: Space[Passage], state: State[EnsembleState]) -> Run:
        arrivals = state.extra.arrivals
        totals, ends = jax.tree.map(lambda x: x[-self.n :], (arrivals.totals, arrivals.samples))
        paths = Paths(evolve(space.problem, guide=None), None)
        streams = members(state.stream, indices(self.n))
        hits = Particles(
            ends.level, Path(ends._replace(ended=jnp.zeros_like(ends.ended)), streams, ends)
        )
        run = summarise_weights(paths, state.history, hits, totals, arrivals.log_unit)
        training = state.extra.training
        return run if training is None else with_training(run, training, self.n)

    def share_done(self, space: Space[Passage], state: State[EnsembleState]) -> Array:
        paths = state.extra.population
        finished = (paths.started.sum() - count(paths.paths.alive)) / self.n
        if state.extra.training is None:
            return finished
        return (learner_of(space.problem).share_done(state.extra.training) + finished) / 2
