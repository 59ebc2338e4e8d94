"""OpenTURNS on the linear problem, with a compiled limit state."""

from collections.abc import Callable

import openturns as ot

from ..tools import Outcome

ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)


def _event(d: int) -> ot.ThresholdEvent:
    names = [f"x{i}" for i in range(d)]
    g = ot.SymbolicFunction(names, [f"6 - ({' + '.join(names)}) / sqrt({d})"])
    return ot.ThresholdEvent(
        ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(d))), ot.Less(), 0
    )


def linear(method: str, d: int, block: int = 1000, level: int = 10_000) -> Callable[[int], Outcome]:
    """With `level` calls for each level."""
    event = _event(d)

    def estimate(seed: int) -> Outcome:
        ot.RandomGenerator.SetSeed(seed)
        before = event.getFunction().getEvaluationCallsNumber()
        algorithm = getattr(ot, method)(event)
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(level // block)
        algorithm.run()
        result = algorithm.getResult()
        p, radius = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
        calls = event.getFunction().getEvaluationCallsNumber() - before
        return Outcome(p, calls, (p - radius, p + radius))

    return estimate
