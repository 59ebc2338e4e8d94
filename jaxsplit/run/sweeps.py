"""A curve: one result for each value of a parameter."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from ..base import checks
from ..base.formatting import describe
from ..base.status import ReliabilityWarning
from ..base.types import FilePath
from ..ensemble import WeightedEnsemble
from ..files.places import Place, SweepFile
from ..processes.problems import FirstPassage, Problem
from ..results.result import Result, replicas_of
from ..results.sweep_result import Sweep
from ..results.trials import with_extra_cost
from ..splitting.method import Carried, Method
from .arguments import Call, HostMethod, check_problem, choose_method, make_plan, refuse_tracers
from .defaults import ENSEMBLE
from .estimating import answer
from .progress import Bar


def _as_values(values: object) -> tuple[Any, ...]:
    if isinstance(values, np.ndarray | jax.Array) and values.ndim == 1:
        values = values.tolist()
    is_number = getattr(values, "ndim", None) == 0
    if not isinstance(values, Iterable) or isinstance(values, str | Mapping) or is_number:
        raise TypeError(f"`values` must be a list or an array of values, not {values!r}.")
    if not (values := tuple(values)):
        raise ValueError("`values` is empty. Pass at least one.")
    return values


def _own_key(key_data: jax.Array, index: int) -> np.ndarray:
    """A value's runs are independent of the others', but for the guide that they begin with."""
    return np.random.SeedSequence([*np.asarray(key_data).tolist(), index]).generate_state(2)


def _from_last(
    call: Call, chooses: bool, last: Result | None, place: Callable[[str], Place | None]
) -> Result:
    """Begin with the last value's guide, if there is one; and afresh, if that turns out badly."""
    fit = None if last is None or not last.reliable else replicas_of(last).runs.fit
    if last is None or fit is None or not isinstance(call.method, WeightedEnsemble):
        return answer(call._replace(checkpoint=place("afresh")), chooses)
    carried = Carried(jax.tree.map(lambda x: x[0], fit), float(last.log_p))
    result = answer(call._replace(checkpoint=place("carried"), carried=carried))
    if result.reliable:
        return result
    return with_extra_cost(answer(call._replace(checkpoint=place("afresh"))), int(result.cost))


def sweep(
    key: jax.Array,
    make_problem: Callable[[Any], Problem],
    values: Iterable[Any],
    method: Method | HostMethod | None = None,
    *,
    replicas: int = 1,
    rel_error: float | None = None,
    max_cost: float | None = None,
    max_replicas: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    throw: bool = True,
    scouts: bool = True,
) -> Sweep:
    """Estimate the probability of `make_problem(value)` at each of `values`.

    Problems that differ only in their numbers share one compiled program. `WeightedEnsemble` begins
    each value's training with the guide of the one before, so give the values in order.
    `AdaptiveKriging(n)` makes `n` calls in all if the problems share their score, and otherwise `n`
    for each. It works on the host, outside `jit`.

    Args:
        key: A JAX random key.
        make_problem: `make_problem(value)` returns the problem.
        values: Numbers, or whatever else `make_problem` takes.
        method: By default as in `estimate` for inputs, and `WeightedEnsemble(10_000)` for paths.
        replicas: Independent runs at each value, which are averaged.
        rel_error: The aim at each value, as in `estimate`.
        max_cost: The budget of `rel_error` at each value, in score calls or steps.
        max_replicas: The budget of `rel_error` at each value, in replicas.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.
        checkpoint: One file for the state of all the runs. The same call resumes from it.
        throw: Raise `SimulationError` on a fault. Otherwise a fault sets that result's `status`.
        scouts: Look for a failure mode that the score hides, as in `estimate`.

    Returns:
        A `Sweep`: a sequence of results, each with its own interval and flag.

    Examples:
        >>> import jax, jaxsplit as js
        >>> def make_problem(horizon):
        ...     return js.models.repairable_system(horizon=horizon).problem
        >>> curve = js.sweep(jax.random.key(0), make_problem, [80.0, 800.0])
        >>> [f"{p:.0e}" for p in curve.p]
        ['2e-13', '2e-12']
    """
    key_data = checks.key(key)
    checks.function("make_problem", make_problem, "make_problem(value)")
    checks.boolean("scouts", scouts)
    refuse_tracers("sweep", key_data)
    values = _as_values(values)
    plan = make_plan(replicas, rel_error, max_cost, max_replicas)
    place = Place.of(checkpoint)

    def call_at(index: int) -> Call:
        problem = make_problem(values[index])
        check_problem(problem)
        chosen = method
        if not isinstance(chosen, HostMethod):
            is_usual = chosen is None and isinstance(problem, FirstPassage)
            chosen = ENSEMBLE if is_usual else choose_method(problem, chosen)
        return Call(_own_key(key_data, index), problem, chosen, plan, False, None, throw, scouts)

    results: list[Result] | int = 0
    if isinstance(method, HostMethod):
        results = method.run_together(
            lambda i: call_at(i)._replace(progress=progress, checkpoint=place), len(values)
        )
    else:
        for index in range(len(values)):
            call_at(index)  # A mistake in the last problem shows before any work is spent.
    if isinstance(wasted := results, int):
        first, *others = _in_turn(call_at, method is None, values, place, progress)
        results = [with_extra_cost(first, wasted) if wasted else first, *others]
    assert isinstance(results, list)
    curve = Sweep(values, tuple(results))
    if curve.warning:
        warnings.warn(curve.warning, ReliabilityWarning, stacklevel=2)
    return curve


def _in_turn(
    call_at: Callable[[int], Call],
    is_default: bool,
    values: tuple,
    place: Place | None,
    progress: bool | None,
) -> list[Result]:
    file = None if place is None else SweepFile(place)
    results: list[Result] = []

    def part(index: int, name: str) -> Place | None:
        return None if file is None else file.part(f"{index} {name}")

    with Bar(progress, len(values)) as tasks:
        for index, value in enumerate(values):
            tasks.begin(f"value {index + 1} of {len(values)}")
            last = results[-1] if results else None
            try:
                call = call_at(index)
                chooses = is_default and call.method is not ENSEMBLE
                results.append(_from_last(call, chooses, last, functools.partial(part, index)))
            except Exception as error:
                error.add_note(f"The sweep had come to the value {describe(value)}.")
                raise
    if file is not None:
        file.compact()
    return results
