"""A call of an entry point, and the checks of what it was given."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base import checks
from ..base.checks import refuse_forked_child
from ..base.records import Record
from ..base.types import FilePath, Floats, Function, Real, Tree
from ..files.places import Place
from ..processes.problems import Exceedance, FirstPassage, Problem
from ..results.result import Result
from ..splitting.ams import AMS
from ..splitting.job import Job, make_job
from ..splitting.method import Carried, Method
from ..splitting.subset import SubsetSimulation
from .driver import Plan

DEFAULT_N = 10_000


class Call(NamedTuple):
    """What an entry point was given, once it has been checked."""

    key_data: Floats
    problem: Problem
    method: "Method | HostMethod"
    plan: Plan
    progress: bool | None
    checkpoint: FilePath | Place | None
    throw: bool
    scouts: bool = True
    carried: Carried | None = None


class HostMethod(Record):
    """A method that has a loop of its own on the host, because each of its calls is dear."""

    @abstractmethod
    def run(self, call: Call) -> Result:
        """Do all that `estimate` was asked."""

    @abstractmethod
    def run_together(self, call_at: Callable[[int], Call], count: int) -> list[Result] | int:
        """Do all that `sweep` was asked. If its problems can share nothing, return the number of
        calls that it took to find that out."""

    @abstractmethod
    def run_to(self, call: Call, log_p: float) -> Result:
        """A result whose tail curve passes through `log_p`."""

    @abstractmethod
    def differentiate(
        self, call: Call, make_problem: Function, params: Tree
    ) -> tuple[Tree, Tree, Result]:
        """The gradient of log p, its standard error, and the estimate."""


def job_of(call: Call) -> Job:
    assert isinstance(call.method, Method)
    return make_job(call.problem, call.method, scouts=call.scouts, log_p_min=call.plan.log_p_min)


def check_problem(problem: Problem, needs_threshold: bool = True) -> None:
    if not isinstance(problem, Exceedance | FirstPassage):
        hint = " Pass its `.problem`." if hasattr(problem, "problem") else ""
        raise TypeError(
            "`problem` must be a `js.Exceedance` or a `js.FirstPassage`, not "
            f"{type(problem).__name__}.{hint}"
        )
    if needs_threshold and problem.threshold is None:
        raise ValueError("The problem has no `threshold`. Give it one, or call `js.quantile`.")


def choose_method(problem: Problem, method: object) -> Method:
    """The user's method, checked against the problem; or the splitting method for its kind. Calls
    that can use any other go by `defaults`."""
    if method is None:
        return (SubsetSimulation if isinstance(problem, Exceedance) else AMS)(DEFAULT_N)
    if isinstance(method, HostMethod):
        raise TypeError(
            f"`{type(method).__name__}` serves `estimate`, `sweep`, `quantile` and `sensitivity`, "
            "on random inputs. Here use `js.AMS`."
        )
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a method such as `js.AMS(n=10_000)`, not {method!r}.")
    method.check(problem)
    return method


def refuse_tracers(name: str, *trees: Tree) -> None:
    """For the functions whose work is done on the host."""
    refuse_forked_child()
    if checks.under_trace(*trees):
        raise TypeError(f"`{name}` works on the host. Call it outside `jit`, `vmap` and `grad`.")


def refuse_under_trace(**options: object) -> None:
    """Refuse the options that need the host between steps."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(
                f"`{name}` needs the host between steps, so it cannot work under `jit`, `vmap` or "
                "`grad`. Leave it out, or make the call outside them."
            )


def log_minimum(p_min: object, method: object) -> Real | None:
    """The logarithm of `p_min`, if there is one."""
    if p_min is None:
        return None
    if isinstance(method, HostMethod):
        raise ValueError(
            f"`{type(method).__name__}` cannot end at `p_min`: its surrogate is fitted at the "
            "threshold. Leave `p_min` out, or use `js.ImportanceSampling`."
        )
    checked = checks.scalar("p_min", p_min, checks.fractions)
    return jnp.log(checked) if checks.is_traced(checked) else math.log(checked)


def make_plan(
    replicas: int, rel_error: float | None, max_cost: float | None, max_replicas: int | None
) -> Plan:
    plan = Plan(checks.integer("replicas", replicas))
    if rel_error is None:
        if max_cost is not None or max_replicas is not None:
            raise ValueError(
                "`max_cost` and `max_replicas` are the budget of `rel_error`. Pass `rel_error` "
                "too, or leave them out."
            )
        return plan
    most = max(plan.max_replicas, plan.replicas) if max_replicas is None else max_replicas
    return Plan(
        plan.replicas,
        checks.fixed_fraction("rel_error", rel_error),
        np.inf if max_cost is None else checks.scalar("max_cost", max_cost, checks.positives),
        checks.integer("max_replicas", most, plan.replicas),
    )
