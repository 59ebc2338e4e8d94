"""Whoever follows the advice of a refusal soon comes to a call that is accepted."""

import itertools
import re

import jax.numpy as jnp
import pytest

import jaxsplit as js
from jaxsplit.gradients import rules
from jaxsplit.kriging.calls import StudyLog
from jaxsplit.run.devices import Programs
from jaxsplit.times import studies

from ..support import KEY, identity


def queue(rate, **ending):
    process = js.JumpProcess(lambda n: [rate, 2.0 * (n > 0)], [1, -1])
    return js.FirstPassage(process, 0, identity, 12, **ending)


def inputs(mean, score, **options):
    return js.Exceedance(score, js.inputs.Normal(mean, 1.0, shape=2), 5.0, **options)


PROBLEMS = {
    "inputs": lambda mean: inputs(mean, jnp.sum),
    "system": lambda mean: inputs(mean, identity, system="series"),
    "endless": queue,
    "horizon": lambda rate: queue(rate, horizon=3.0),
    "after": lambda rate: queue(rate, horizon=3.0, after=3.0),
}
METHODS = {
    type(method).__name__: method
    for method in [
        js.AMS(100),
        js.SubsetSimulation(100),
        js.Branching(100, [], 2),
        js.ImportanceSampling(1000),
        js.WeightedEnsemble(1000),
        js.AdaptiveKriging(40),
    ]
}
FUNCTIONS = {
    "estimate": lambda make, method: js.estimate(KEY, make(1.0), method),
    "sweep": lambda make, method: js.sweep(KEY, make, [1.0], method),
    "quantile": lambda make, method: js.quantile(KEY, make(1.0), 1e-4, method),
    "sensitivity": lambda make, method: js.sensitivity(KEY, make, 1.0, method),
    "passage_time": lambda make, method: js.passage_time(KEY, make(1.0), method),
    "long_run": lambda make, method: js.long_run(KEY, make(1.0), method),
}


class Accepted(Exception):
    """The call has passed its checks, and would now begin to work."""


def accept(*args, **options):
    raise Accepted


def refusal(function, make, method):
    with pytest.raises((Accepted, TypeError, ValueError)) as caught:
        FUNCTIONS[function](make, METHODS[method])
    return None if caught.type is Accepted else str(caught.value)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_no_chain_of_refusals_ends_nowhere(problem, monkeypatch):
    beginnings = (
        (Programs, "prepare"),
        (StudyLog, "__init__"),
        (rules, "slopes"),
        (studies, "Study"),
    )
    for owner, name in beginnings:
        monkeypatch.setattr(owner, name, accept)
    refusals = {
        (function, method): refusal(function, PROBLEMS[problem], method)
        for function, method in itertools.product(FUNCTIONS, METHODS)
    }
    for function, method in refusals:
        # One step may mend the function, and one the method.
        for _ in range(2):
            if message := refusals[function, method]:
                names = re.findall(r"`js\.(\w+)", message)
                advice = next(name for name in names if name in FUNCTIONS | METHODS)
                function, method = (advice, method) if advice in FUNCTIONS else (function, advice)
        assert refusals[function, method] is None
