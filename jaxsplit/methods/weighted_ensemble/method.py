"""The weighted ensemble, with steering."""

import functools
from dataclasses import KW_ONLY
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.records import derived, evolve, static
from ...core.schema import stored
from ...core.status import Status
from ...core.tracing import see_derivative_rules
from ...core.types import Function, Tree
from ...engine import purposes
from ...engine.arrays import Counter, count, indices, zeros
from ...engine.noise import Stream, derive, members
from ...loop.history import add_report, stop
from ...loop.method import Method
from ...loop.outcome import Run
from ...loop.state import Purpose, State
from ...loop.weighted import bare_state, summarise_weights
from ...particles.passage import Passage
from ...particles.paths import Path, Paths
from ...particles.protocol import Particles, Report, Space
from ...problems.kinds import FirstPassage, Problem
from .guide import GuideTable, fit_guide, needs_model
from .pilot import Pilot, climb, start_pilot
from .population import Population, empty_population, is_over, one_pass
from .weighted_paths import Rules

_PASSES = 64
"""One step of the method makes so many passes of the population."""


@stored("EnsembleState", "pilot table population")
class EnsembleState(NamedTuple):
    pilot: Pilot | None
    table: GuideTable | None
    population: Population


class WeightedEnsemble(Method[EnsembleState]):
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
            By default a pilot finds one, as a function of the score and the time left.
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
    problems = (FirstPassage,)
    finds_quantiles = False
    weighted = True
    replays = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.steer, bool | None):
            raise TypeError(f"`steer` must be True, False or None, not {self.steer!r}.")

    def make_space(self, problem: Problem) -> Space:
        return see_derivative_rules(super().make_space(problem))

    def bind(self, space: Space[Passage], sign: int) -> Self:
        passage = space.problem
        obstacle = passage.dynamics.steering_obstacle(passage.guide or passage.score)
        if self.steer and obstacle:
            raise ValueError(f"`steer=True` cannot be honoured: {obstacle}. Leave `steer` out.")
        return evolve(super().bind(space, sign), steer=self.steer is not False and not obstacle)

    def _rules(self, passage: Passage, table: GuideTable | None) -> Rules:
        def guide(t: Array, state: Tree, peak: Array) -> Array:
            if table is not None:
                height = passage.secured_height(state)
                if passage.dynamics.jumps_in_continuous_time:  # A jump may overshoot by far.
                    height = jnp.minimum(height, passage.goal)
                return table(
                    height,
                    peak,
                    1.0 if passage.horizon is None else 1 - t / passage.horizon,
                )
            assert passage.guide is not None
            return passage.guide(t, passage.dynamics.observe(state))

        return Rules(
            evolve(passage, guide=None), guide, bool(self.steer), self.differentiated or ()
        )

    def init(
        self, space: Space[Passage], stream: Stream, log_p_stop: Array
    ) -> State[EnsembleState]:
        passage = space.problem
        pilot = None
        table = None
        if passage.guide is None:
            # Steering turns the noise of a guide into variance, so a long run repays a better one.
            finer = self.steer and passage.dynamics.has_continuous_paths and self.n >= 8000
            pilot = start_pilot(Paths(passage, None), derive(stream, 0), 1024 if finer else 256)
            table = zeros(
                jax.eval_shape(lambda: fit_guide(passage, pilot, stream, jnp.array(True))[0])
            )
        paths = empty_population(
            evolve(passage, guide=None), stream, self.n, self.differentiated or ()
        )
        return bare_state(
            stream,
            Report.empty(zeros(passage.example)),
            self.n,
            1,
            log_p_stop,
            EnsembleState(pilot, table, paths),
        )

    def step(self, space: Space[Passage], state: State[EnsembleState]) -> State[EnsembleState]:
        state = state._replace(iteration=state.iteration + 1)
        if state.extra.pilot is None:
            return self._move(space.problem, state)
        stages = (self._move, self._explore)
        return lax.switch(
            ~state.extra.pilot.done * 1,
            [functools.partial(f, space.problem) for f in stages],
            state,
        )

    def _explore(self, passage: Passage, state: State[EnsembleState]) -> State[EnsembleState]:
        """One stage of the pilot; after the last, the guide is fitted."""
        assert state.extra.pilot is not None
        live = state.history.running & ~state.extra.pilot.done
        paths = Paths(evolve(passage, dynamics=passage.dynamics.exploring(passage.height)), None)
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
        rules = self._rules(passage, extra.table)
        live = state.history.running & (True if extra.pilot is None else extra.pilot.done)
        # A black box pauses after every pass, so that a failure loses the fewest calls.
        last = extra.population.passes + (1 if passage.blackbox else _PASSES)

        def going(carry: tuple[Population, Report]) -> Array:
            return live & carry[1].ok & (carry[0].passes < last) & ~is_over(carry[0])

        def move(carry: tuple[Population, Report]) -> tuple[Population, Report]:
            paths, report = one_pass(rules, stream, carry[0], going(carry))
            return paths, carry[1].plus(report)

        paths, report = lax.while_loop(
            going, move, (extra.population, Report.empty(zeros(passage.example)))
        )
        history = stop(add_report(state.history, report), is_over(paths), Status.OK)
        return state._replace(history=history, extra=extra._replace(population=paths))

    def finish(self, space: Space[Passage], state: State[EnsembleState]) -> Run:
        arrivals = state.extra.population.arrivals
        paths = Paths(evolve(space.problem, guide=None), None)
        ends = arrivals.samples
        streams = members(state.stream, indices(self.n))
        hits = Particles(
            ends.level, Path(ends._replace(ended=jnp.zeros_like(ends.ended)), streams, ends)
        )
        return summarise_weights(paths, state.history, hits, arrivals.totals, arrivals.log_unit)

    def share_done(self, space: Space[Passage], state: State[EnsembleState]) -> Array:
        paths = state.extra.population
        return (paths.started - count(paths.paths.alive)) / self.n

    def first_knots(self, state: State[EnsembleState]) -> None:
        return None
