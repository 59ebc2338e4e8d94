"""An exceedance problem, traced: what a kernel's chains explore."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import lattices, tracing
from ..backend.precision import beside_integers
from ..backend.traced import Traced
from ..base import checks
from ..base.arrays import indices
from ..base.components import Layout
from ..base.noise import Stream, members
from ..base.records import Record, evolve, static
from ..base.types import Floats, Function, Real, Tree, real
from ..host.box import Blackbox
from ..host.scores import SEVERAL_SCORES, HostComponents, HostScore
from ..inputs.law import Constant
from ..inputs.scipy_laws import Foreign
from ..inputs.structure import Joint
from ..parallel.selection import flushed, successor
from ..processes.problems import Exceedance, orient
from .systems import HostSystem, System, TracedSystem, trace_components


class Target(Record):
    law: Joint
    score: Traced | TracedSystem | HostScore | HostSystem
    threshold: Real
    exact_threshold: Floats | None
    """For a black box, the two words of the threshold in float64."""
    event: str = static()
    slack: float = static()
    """A score with atoms lies on the threshold if it misses it by less than this share."""
    lowered: Array | None = None
    """A level that is the goal, if it is the lower; see `splitting.minimum`."""

    @property
    def goal(self) -> Array:
        goal = orient(self.event) * jnp.asarray(self.threshold, real())
        goal = goal if self.event.endswith("=") else successor(goal)
        return goal if self.lowered is None else jnp.minimum(goal, self.lowered)

    @property
    def blackbox(self) -> HostScore | None:
        function = self.score.components if isinstance(self.score, HostSystem) else self.score
        return function if isinstance(function, HostScore) else None

    @property
    def traced_score(self) -> Traced | TracedSystem | None:
        """The score of one input, unless it is a black box."""
        return self.score if isinstance(self.score, Traced | TracedSystem) else None

    @property
    def system(self) -> System | None:
        return self.score.system if isinstance(self.score, TracedSystem | HostSystem) else None

    def margins(self, inputs: Tree, active: Array) -> Array:
        """How far each component of a system lies past its threshold, shaped (rows, components)."""
        if isinstance(self.score, HostSystem):
            return self.score.margins(inputs, active)
        assert isinstance(self.score, TracedSystem)
        return jax.vmap(self.score.margins)(inputs)

    def numbers(self, problem: Exceedance) -> dict[str, Tree]:
        """The user's numbers that the run must be able to hold."""
        factors = [getattr(law, "factor", None) for law in self.law.parts]
        return {
            "inputs": [a if b is None else b for a, b in zip(self.law.parts, factors, strict=True)]
        }

    @property
    def example(self) -> Tree:
        """The shapes of one input."""
        return example(self.law)

    def levels(self, inputs: Tree, active: Array, first: bool = False) -> Array:
        """The level of each row: NaN if its input is, whatever the score makes of that.

        A black box is called on the active rows alone. `first` marks a first generation.
        """
        broken = jnp.zeros(active.shape, bool)
        for x in jax.tree.leaves(inputs) if first or self.law.can_be_nan else ():
            broken |= jnp.isnan(x).reshape(len(x), -1).any(1)
        if isinstance(self.score, HostScore):
            scores = self.score.scores(
                inputs, active & ~broken, self.exact_threshold, self.law.discrete
            )
        elif isinstance(self.score, HostSystem):
            scores = jax.vmap(self.score.system.level)(self.margins(inputs, active & ~broken))
        else:
            scores = jax.vmap(self.score)(inputs).astype(real())
        if self.slack:
            scores = lattices.pinned(scores, self.threshold, self.slack * jnp.abs(self.threshold))
        return jnp.where(broken, jnp.nan, orient(self.event) * flushed(scores))


_decode_zero = jax.jit(lambda law: law.decode(jnp.zeros(law.size, real())))


def example(law: Joint) -> Any:
    """The shapes of one value of `law`."""
    shapes = _decode_zero.eval_shape(law)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)


def trace_score(score: Function, x: Tree) -> Traced:
    return tracing.trace_score(
        score, x, "Write it with `jax.numpy`, or wrap it as `js.blackbox(score)`.", SEVERAL_SCORES
    )


def _host_system(problem: Exceedance, law: Joint) -> HostSystem:
    components = HostComponents(cast(Blackbox, problem.score))
    if checks.is_traced(law):
        layout = Layout.of(problem.threshold)
        if layout.size == 1:
            raise TypeError(
                "With traced `inputs`, a black box cannot be called to count its scores. Give "
                "`threshold` the structure that it returns."
            )
    else:
        with jax.ensure_compile_time_eval():
            layout = components.layout_at(central_input(law))
    system = System.of(problem, layout)
    known = isinstance(system.thresholds, np.ndarray)
    words = np.asarray(system.thresholds, np.float64).view(np.uint32) if known else None
    return HostSystem(evolve(components, layout=layout), system, words)


def calls_to_trace(problem: Exceedance) -> int:
    """A black-box system is called once, to show the structure of its scores."""
    return int(problem.system is not None and isinstance(problem.score, Blackbox))


def central_input(law: Joint) -> Tree:
    """A batch of one ordinary input: the median, or a draw if the law has no map to normals."""
    streams = members(Stream(jnp.uint32(0), jnp.uint32(0)), indices(1))
    latent = jnp.zeros((1, law.size), real()) if law.gaussian else law.draw(streams, 0)
    return jax.vmap(law.decode)(latent)


def _trace_system(problem: Exceedance, law: Joint) -> Target:
    score: TracedSystem | HostSystem
    if isinstance(problem.score, Blackbox):
        score = _host_system(problem, law)
    else:
        components = trace_components(problem.score, example(law))
        score = TracedSystem(
            components, System.of(problem, Layout.of(components.output)), law.discrete
        )
    event = problem.in_levels[0]
    return Target(law=law, score=score, threshold=0.0, exact_threshold=None, event=event, slack=0.0)


def trace_target(problem: Exceedance) -> Target:
    """Trace the score, so that a mistake shows before anything compiles."""
    law = Joint(problem.inputs)
    if problem.system is not None:
        return _trace_system(problem, law)
    threshold = problem.threshold
    if isinstance(problem.score, Blackbox):
        known = isinstance(problem.threshold, float) and np.isfinite(problem.threshold)
        return Target(
            law=law,
            score=HostScore(problem.score),
            threshold=threshold,
            exact_threshold=np.array([problem.threshold]).view(np.uint32) if known else None,
            event=problem.event,
            slack=0.0,
        )
    score = trace_score(problem.score, example(law))
    inputs = _units(law)
    (units,) = lattices.units_of(score, inputs)
    threshold = beside_integers(threshold)
    return Target(
        law=law,
        score=lattices.snapped(score, [units], is_update=False),
        threshold=threshold,
        exact_threshold=None,
        event=problem.event,
        slack=lattices.score_slack(score, units, inputs) if threshold is problem.threshold else 0.0,
    )


def _units(law: Joint) -> list[lattices.Units]:
    """The lattice of each array in a value of `law`."""
    units: list[lattices.Units] = []
    for part, shapes in zip(law.parts, law.values_of(example(law)), strict=True):
        if isinstance(part, Constant) and not checks.is_traced(part):
            units.append(np.abs(np.asarray(part.value, float)))
        elif isinstance(part, Foreign) and part.counts:
            units.append(np.array(1.0))
        else:
            units += lattices.whole_numbers(shapes)
    return units
