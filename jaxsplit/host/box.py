"""The wrapper that marks a function as host code. It holds nothing that belongs to a run."""

import concurrent.futures
from dataclasses import dataclass

import jax
import numpy as np

from ..base import checks
from ..base.types import Function, Tree


@dataclass(frozen=True, eq=False, repr=False)
class Blackbox:
    """A host function with its way of being called. `js.blackbox` makes one."""

    function: Function
    vectorized: bool
    executor: concurrent.futures.Executor | None
    own_noise: bool

    def __call__(self, x: Tree, *state: Tree) -> Tree:
        if state:  # It is called as a step, whose first argument is a generator.
            return self.function(x, *state)
        if not self.vectorized:
            return self.function(x)
        batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], x)
        return np.asarray(self.function(batch), float).item()

    def __repr__(self) -> str:
        return f"blackbox({getattr(self.function, '__qualname__', type(self.function).__name__)})"


def blackbox(
    fn: Function,
    *,
    vectorized: bool = False,
    executor: concurrent.futures.Executor | None = None,
    own_noise: bool = False,
) -> Blackbox:
    """Wrap a score, or the step of a `MarkovChain`, that JAX cannot trace.

    `fn` is called on your own thread, with NumPy values in float64, and `cost` equals the number
    of inputs or states that it was given. An exception that it raises reaches you with a note of
    the input. One box may serve several runs at once.

    Args:
        fn: As a score, `fn(x)` for one input. As a step, `fn(rng, x)` returns the next state,
            and draws from `rng`, a NumPy `Generator` that the run's key determines.
        vectorized: `fn` takes a batch along the first axis, and returns an answer for each row.
            A step gets one generator for the batch, so methods that replay pass batches of one.
        executor: Any `concurrent.futures` executor, which receives one task for each input.
        own_noise: Your word that `fn` draws noise from a generator of its own, and carries
            nothing else from one call to the next. Without it, a step that does not repeat itself
            makes the result unreliable, since it may hold memory outside the state. A score
            needs no such word.

    Returns:
        The box, to pass as the `score` of an `Exceedance` or the `step` of a `MarkovChain`.

    Examples:
        >>> import math, jax, jaxsplit as js
        >>> problem = js.Exceedance(js.blackbox(math.erf), js.inputs.Normal(), 0.99)
        >>> js.estimate(jax.random.key(0), problem, js.MonteCarlo(500)).cost
        500
    """
    if not checks.takes(fn, 2):
        checks.function("fn", fn, "fn(x)")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"`executor` must be a `concurrent.futures` executor, not {executor!r}.")
    if vectorized and executor is not None:
        raise ValueError(
            "`executor` runs one input a task, and `vectorized` one batch a call. Pass one of them."
        )
    if not isinstance(own_noise, bool):
        raise TypeError(f"`own_noise` must be True or False, not {own_noise!r}.")
    return Blackbox(
        function=fn, vectorized=bool(vectorized), executor=executor, own_noise=own_noise
    )
