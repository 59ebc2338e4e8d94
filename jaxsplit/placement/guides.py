"""Learning a guide apart from any estimate, with the learner that `WeightedEnsemble` uses.

Training sees only the paths that succeed. A family that cannot match the committor may therefore
overrate states that those paths never visit, and splitting would climb towards just these. So short
runs of AMS judge the fit, and some parameters on the way to it.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.compiling import KEPT_FORMS, Compiled, Signature, Staged, form_of
from ..backend.traced import see_derivative_rules
from ..backend.tracing import like, real_scalar, trace
from ..base import checks, purposes
from ..base.arrays import indices
from ..base.noise import Stream, derive, members, root
from ..base.records import evolve
from ..base.status import ReliabilityWarning, SimulationError, Status
from ..base.types import Floats, Function, Tree, real
from ..ensemble import WeightedEnsemble
from ..ensemble.committor.guide import Guide, Training, network_guide
from ..ensemble.committor.learner import UPDATES, Learner
from ..ensemble.committor.network import FamilyForm, Form, NetworkForm
from ..host.session import Session
from ..processes.dynamics import time_like
from ..processes.passage import Passage
from ..processes.problems import FirstPassage
from ..results.doubts import UNFITTED_GUIDE
from ..run.arguments import check_problem, refuse_tracers
from ..run.driver import Plan
from ..run.estimating import drive
from ..run.faults import explain_path
from ..splitting.ams import AMS
from ..splitting.job import make_job
from ..splitting.paths import Paths
from ..splitting.space import Report
from .generations import died_out

_SHARES = (1.0, 0.85, 0.7)
"""How far each candidate lies on the way from the user's parameters to the fitted ones."""
_REPLICAS = 6
_CLEARLY = 1.25
"""The fit gives way only to a candidate that keeps this many times as many families. The noise of
that figure in this many replicas is about half as large."""
_STARTS = 256
"""At this many starts, a candidate gets the fit's mean value."""
_FEWEST = 100
"""A run of AMS with fewer paths could not tell two guides apart."""
_MOST_PATHS = 2**16
"""A rollout counts the steps of no more paths than this."""


def _round(
    learner: Learner, stream: Stream, now: Training, updates: Array
) -> tuple[Training, Report]:
    return learner.one_round(derive(stream, now.schedule.round + 1), now, jnp.array(True), updates)


def _begin(timed: bool | None, learner: Learner, stream: Stream) -> Training:
    return learner.begin(derive(stream, 0), timed)


def _form_of(learner: Learner) -> tuple[Signature, list[Floats]]:
    passage = learner.passage
    return form_of(learner, Paths(passage, None).simple_loops, False, passage.can_be_steered)


@functools.lru_cache(KEPT_FORMS)
def _first_state(form: Signature, timed: bool | None) -> Compiled:
    return Compiled(functools.wraps(_begin)(functools.partial(_begin, timed)), form, cold=True)


_kept_rounds = functools.lru_cache(KEPT_FORMS)(functools.partial(Staged, _round))


def _staged_round(learner: Learner, *args: Tree) -> tuple[Training, Report]:
    form, leaves = _form_of(learner)
    return _kept_rounds(form)(leaves, *args)


def train(
    learner: Learner, stream: Stream, timed: bool | None, rounds: int, steps: int
) -> Training:
    """The usual rounds, and then `rounds` longer ones."""
    program: Function = _staged_round
    if learner.passage.blackbox is not None:
        program = functools.partial(Session().run, program)

    def one_round(now: Training, updates: int) -> Training:
        after, report = program(learner, stream, now, np.int32(updates))
        if not report.ok:
            status, state, site = jax.device_get((report.status, report.faulty_state, report.site))
            raise SimulationError(
                explain_path(learner.passage, status, state, site), Status(status)
            )
        return after

    form, leaves = _form_of(learner)
    now = _first_state(form, timed)(leaves, stream)
    while not now.schedule.done:
        now = one_round(now, min(steps, UPDATES))
    for _ in range(rounds):
        now = one_round(now._replace(schedule=now.schedule._replace(exploring=np.False_)), steps)
    return now


def best_for_splitting(
    stream: Stream, problem: FirstPassage, passage: Passage, fit: Guide, first: Tree, n: int
) -> Guide:
    """`fit`, or the guide part of the way there from the parameters `first`. Its `cost` counts
    these runs too."""
    starts = jax.vmap(passage.origin)(members(stream, indices(_STARTS)))
    times = jax.vmap(passage.dynamics.time)(starts.step, starts.state)

    def at_starts(guide: Guide) -> jax.Array:
        return jax.vmap(guide)(times, passage.dynamics.observe(starts.state)).mean()

    def part_way(share: float) -> Guide:
        params = jax.tree.map(lambda a, b: np.asarray(b + (1 - share) * (a - b)), first, fit.params)
        shift = at_starts(fit) - at_starts(evolve(fit, params=params))
        return evolve(fit, params=params, line=fit.line + np.array([0, shift], real()))

    candidates = list(map(part_way, _SHARES))
    key_data = jnp.stack(derive(stream, 1))
    runs = [
        drive(
            make_job(problem, AMS(n, guide=guide)), key_data, Plan(_REPLICAS), False, Session(False)
        )
        for guide in candidates
    ]
    merits = np.array([run.families if run.status == Status.OK else 0.0 for run in runs])
    merits[0] *= _CLEARLY
    return evolve(candidates[merits.argmax()], cost=fit.cost + sum(run.cost for run in runs))


def _form(passage: Passage, family: Function | None, params: Tree) -> Form:
    if family is None:
        return NetworkForm()
    params = jax.tree.map(lambda x: jnp.asarray(checks.numbers("params", x), real()), params)

    def call(family: Function, params: Tree, time: Array, x: Tree) -> Array:
        return real_scalar("family", family(params, time, x)).astype(real())

    state = like(passage.start.output)
    arguments = like(params), time_like(passage.dynamics, state), state
    return FamilyForm(trace("family", family, *arguments, call=call), params)


def _require_finite(learner: Learner, trained: Training) -> None:
    """A gradient that is NaN moves nothing, so a family that is NaN would come back unchanged."""
    steps = trained.samples.step
    times = jax.vmap(learner.passage.dynamics.time)(steps.number, steps.before)
    if not np.isfinite(jax.vmap(learner.on_states(trained.guide))(times, steps.before)).all():
        raise ValueError(
            "Training came to NaN. Lower `learning_rate`, and check that `family` and its "
            "gradient are finite on every state."
        )


def learn_guide(
    key: jax.Array,
    problem: FirstPassage,
    family: Function | None = None,
    params: Tree = None,
    *,
    n: int = 2000,
    rounds: int = 4,
    steps: int = 4000,
    learning_rate: float = 0.01,
    timed: bool | None = None,
) -> Guide:
    """Learn a `guide` for the paths of `problem`, from paths that it steers itself.

    It trains as `WeightedEnsemble` does when it has no guide, and then goes on for some longer
    rounds. A family's parameters stop short of the fit if short runs of AMS then do clearly better.
    Its random numbers are its own, so an estimate under the result is unbiased, with the same key
    too.

    Args:
        key: A JAX random key.
        problem: A `FirstPassage`.
        family: `family(params, t, x)`, your own form of the log committor, up to scale and offset.
            The default is a small network.
        params: The family's starting parameters, a pytree of floats.
        n: Paths in each rollout.
        rounds: How many longer rounds end the training, each with a rollout and a fit.
        steps: Steps of Adam in each of those. Earlier rounds take 300 at most.
        learning_rate: The largest rate of Adam. Within a round it falls from there.
        timed: Whether the default network sees the time; by default, if there is a horizon.

    Returns:
        A `Guide`, which is a function `guide(t, x)` for any method on paths.

    Examples:
        >>> import jax, jaxsplit as js
        >>> queue = js.models.queue_overflow(8).problem
        >>> effort = {"n": 300, "rounds": 1, "steps": 200}
        >>> key = jax.random.key(0)
        >>> guide = js.placement.learn_guide(key, queue, lambda a, t, n: a * n, 1.0, **effort)
        >>> bool(guide(0, 7) > guide(0, 2))
        True
    """
    if not isinstance(problem, FirstPassage):
        raise TypeError("`problem` must be a `js.FirstPassage`: a guide orders paths.")
    if (family is None) != (params is None) or (family is not None and timed is not None):
        raise ValueError(
            "Pass `family` together with its `params`. For the default network leave both out; "
            "only that takes `timed`."
        )
    if family is not None:
        checks.function("family", family, "family(params, t, x)")
    check_problem(problem)
    key_data = checks.key(key)
    refuse_tracers("learn_guide", key_data, problem, params)
    paths = checks.integer("n", n, 2, _MOST_PATHS)
    rate = checks.scalar("learning_rate", learning_rate, checks.positives)
    passage = WeightedEnsemble(paths).make_space(problem).problem
    learner = Learner(passage, see_derivative_rules(_form(passage, family, params)), paths, rate)
    stream = derive(root(jnp.asarray(key_data)), 0, purposes.OWN_TRAINING)
    effort = checks.integer("rounds", rounds), checks.integer("steps", steps)
    trained = train(learner, stream, timed, *effort)
    if trained.schedule.unfitted and not trained.schedule.arrived:
        raise SimulationError(UNFITTED_GUIDE, Status.EXTINCT)
    if not trained.schedule.arrived:
        raise died_out("learn_guide")
    _require_finite(learner, trained)
    if trained.schedule.unfitted:
        warnings.warn(UNFITTED_GUIDE, ReliabilityWarning, stacklevel=2)
    if trained.schedule.may_lack_a_channel(trained.guide.ess_fraction):
        warnings.warn(
            "The last checks still found ways to the event that the guide did not know. Raise `n`.",
            ReliabilityWarning,
            stacklevel=2,
        )
    learned = jax.device_get(trained.guide)
    if family is None:
        return network_guide(learned, problem)
    line = np.array([learned.weights.slope, learned.offset])
    fit = Guide(family, learned.weights.params, line, cost=int(learned.cost))
    if passage.blackbox is not None:  # A simulator may be unable to replay its paths.
        return fit
    assert isinstance(learner.form, FamilyForm)
    trials = derive(stream, 0, purposes.AUDIT)
    return best_for_splitting(
        trials, problem, passage, fit, learner.form.params, max(paths, _FEWEST)
    )
