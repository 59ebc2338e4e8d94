"""From a problem and a method's options to a space of particles."""

from ..core.types import Function
from ..kernels import PCN, Gibbs, RandomWalk, Rejection
from ..kernels.kernel import Kernel
from ..kernels.target import Target, trace_target
from ..problems.kinds import Exceedance, Problem
from .passage_tracing import trace_passage
from .paths import Paths
from .points import Points
from .protocol import Space
from .rejecting import Rejecting


def _default_kernel(target: Target) -> Kernel:
    if not target.law.gaussian:
        return RandomWalk()
    return Gibbs() if target.law.discrete and target.law.size > 1 else PCN()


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
