"""From a problem and a method's options to a space of particles."""

from ..base.types import Function
from ..inputs import Bernoulli, Categorical
from ..inputs.law import Constant, Law
from ..kernels import PCN, Gibbs, RandomWalk, Rejection
from ..kernels.kernel import Kernel
from ..kernels.metropolis import PartialGibbs
from ..kernels.target import Target, trace_target
from ..processes.passage_tracing import trace_passage
from ..processes.problems import Exceedance, Problem
from .paths import Paths
from .points import Points
from .rejecting import Rejecting
from .space import Space

_FEW_VALUES = 4
"""With no more, an input has no steps by which to climb into its tail."""


def _has_few_values(law: Law) -> bool:
    if isinstance(law, Categorical):
        return len(law.probs) <= _FEW_VALUES
    return isinstance(law, Bernoulli | Constant)


def _default_kernel(target: Target) -> Kernel:
    if not target.law.gaussian:
        return RandomWalk()
    if not target.law.discrete or target.law.size == 1:
        return PCN()
    return Gibbs() if all(map(_has_few_values, target.law.parts)) else PartialGibbs()


def make_space(
    problem: Problem, guide: Function | None, kernel: Kernel | Rejection | None, lanes: int | None
) -> Space:
    """Trace the problem. An option that does not apply to its kind is refused."""
    if isinstance(kernel, Rejection):
        return Rejecting(make_space(problem, guide, None, lanes), kernel.max_tries)
    if isinstance(problem, Exceedance):
        if guide is not None:
            raise ValueError(
                "`guide` orders paths, so it applies to `FirstPassage` problems. For an "
                "`Exceedance`, leave it out and put what you know into the score."
            )
        target = trace_target(problem)
        return Points(target, (kernel or _default_kernel(target)).bind(target), lanes)
    if kernel is not None:
        raise ValueError(
            f"`kernel={type(kernel).__name__}()` moves the inputs of an `Exceedance`. Paths are "
            "renewed by branching: leave `kernel` out, or pass `js.kernels.Rejection()`."
        )
    return Paths(trace_passage(problem, guide), lanes)
