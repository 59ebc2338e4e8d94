"""The Markov processes that a `FirstPassage` problem runs."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax

from . import checks
from .inputs import matrices
from .records import Record, derived, settle


class Diffusion(Record):
    """dX = drift(t, X) dt + noise dW, by the Euler-Maruyama scheme.

    Args:
        drift: `drift(t, x)`, shaped like the state, or one number for all its parts.
        noise: One number; a diagonal, shaped like the state; a matrix with a row for each number
            in the state and a column for each Brownian motion; or `noise(t, x)` returning any
            of these. The rows for a dict follow its sorted keys, or their own pandas labels.
        dt: The time step.
    """

    drift: Callable[..., Any]
    noise: Any
    dt: Any
    noise_labels: tuple[Any, ...] | None = derived(static=True)

    def __post_init__(self) -> None:
        checks.function("drift", self.drift, "drift(t, x)")
        settle(self, dt=checks.scalar("dt", self.dt, checks.positives))
        if callable(self.noise):
            checks.function("noise", self.noise, "noise(t, x)")
        else:
            labels = matrices.labels(self.noise)
            settle(self, noise_labels=labels and tuple(labels))
            checked = jax.tree.map(
                lambda x: checks.numbers("noise", x), self.noise, is_leaf=lambda x: x is None
            )
            settle(self, noise=checked)


class MarkovChain(Record):
    """A chain in discrete time, whose time is the number of steps.

    Args:
        step: `step(key, x)` returns the next state. It must be a pure function of the two,
            because paths are replayed from their keys.
        log_prob: `log_prob(x, x_next)`, the log probability or density of a step. Only
            derivatives with respect to the chain's parameters need it.
    """

    step: Callable[..., Any]
    _: KW_ONLY
    log_prob: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checks.function("step", self.step, "step(key, x)")
        if self.log_prob is not None:
            checks.function("log_prob", self.log_prob, "log_prob(x, x_next)")
