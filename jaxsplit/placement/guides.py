"""Learning a guide apart from any estimate, with the learner that `WeightedEnsemble` uses."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.tracing import like, real_scalar, see_derivative_rules, trace
from ..base import checks, purposes
from ..base.noise import derive, root
from ..base.status import ReliabilityWarning, SimulationError, Status
from ..base.types import Function, Tree, real
from ..ensemble import WeightedEnsemble
from ..ensemble.committor.forms import FamilyForm, Form, NetworkForm
from ..ensemble.committor.guide import Guide, network_guide
from ..ensemble.committor.learned import Training
from ..ensemble.committor.learner import Learner
from ..processes.dynamics import time_like
from ..processes.passage import Passage
from ..processes.problems import FirstPassage
from ..results.doubts import UNFITTED_GUIDE
from ..run.arguments import check_problem, refuse_tracers
from .generations import died_out
from .line_search import best_for_splitting
from .training import train

_FEWEST = 100
"""A run of AMS with fewer paths could not tell two guides apart."""
_MOST_PATHS = 2**16
"""A trial counts the steps of no more paths than this."""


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
    steps = trained.lessons.step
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
    """Learn a `guide` for the paths of `problem`, from trial paths that it steers itself.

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
        n: Paths in each trial.
        rounds: How many longer rounds end the training, each with a trial and a fit.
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
    if trained.schedule.may_lack_a_channel:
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
