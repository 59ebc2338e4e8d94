"""The score as a function on standard normal space, with its gradient."""

import math

import jax
import numpy as np
from jax import Array

from ..backend.tracing import Traced, traced_in
from ..kernels.target import Target, trace_target
from ..processes.problems import Exceedance, orient

_STEP = 1e-4
"""The step of a forward difference on a score with no noise, in standard deviations."""
_LARGEST_STEP = 0.3
"""The longest step of a central difference. More would smooth the boundary away."""
_NOISE_POINTS = 12
_NOISE_DEGREE = 4
"""Noise is what a polynomial of this degree leaves of the score at so many points on a line."""
_NOISE_SPANS = (1e-2, 1e-1, 1.0)
"""Lengths of that line. A longer one is tried while the printed values are mostly the same."""
_QUIET = 1e-9
"""Noise below this, in standard deviations, spoils a forward difference by under 1e-5."""


class Margin:
    """How far a point of normal space is into the event. Make it and use it in float64.

    Args:
        step: Of central differences, in standard deviations. By default JAX gives the gradient
            where it can, and otherwise the step follows the score's noise.
    """

    def __init__(self, problem: Exceedance, step: float | None) -> None:
        self.target = trace_target(problem)
        self.sign = orient(problem.event)
        self.threshold: float = problem.threshold
        self.calls = 0
        programs = [function.program for function in traced_in(self.target)]
        opaque = any(program.calls_host or program.uses("while") for program in programs)
        on_host = self.target.law.on_host or self.target.blackbox is not None
        self.differences = opaque or on_host or step is not None
        self.coarse = any(program.mentions("float32") for program in programs)
        self.step = step
        self.noise = 0.0
        """The score's, as the distance in normal space over which the score changes by as much."""
        self._latest: tuple[bytes, float] = (b"", 0.0)

    def rows(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        if (box := self.target.blackbox) is None:
            scores = np.asarray(_scores(self.target, points), float)
        else:
            scores = box.summaries_at(jax.device_get(decode_rows(self.target.law, points)))
        return self.sign * (scores - self.threshold)

    def __call__(self, z: np.ndarray) -> float:
        if z.tobytes() != self._latest[0]:
            self._latest = z.tobytes(), float(self.rows(z[None])[0])
        return self._latest[1]

    def measure_noise(self, z: np.ndarray) -> None:
        """Find the noise on a short line from `z` towards the origin, as of printed digits (after
        More and Wild, "Estimating computational noise")."""
        if not self.differences:
            return
        # Even spacing could fall in step with the rounding, and hide it.
        places = np.sqrt(np.arange(_NOISE_POINTS) / (_NOISE_POINTS - 1))
        inwards = -z / max(np.linalg.norm(z), _STEP)
        for span in _NOISE_SPANS:
            values = self.rows(z + span * places[:, None] * inwards)
            if not np.isfinite(values).all():
                return
            if np.unique(values).size > _NOISE_POINTS // 2:
                fit = np.polynomial.Polynomial.fit(places, values, _NOISE_DEGREE)
                spare = _NOISE_POINTS - _NOISE_DEGREE - 1
                scatter = math.sqrt(np.sum((values - fit(places)) ** 2) / spare)
                self.noise = scatter * span / np.ptp(values)
                return

    @property
    def central_step(self) -> float | None:
        """The step at which noise and curvature spoil a central difference about alike; None if a
        forward difference, at half the calls, will do."""
        if self.step is None and self.noise > _QUIET:
            return min(2 * self.noise ** (1 / 3), _LARGEST_STEP)
        return self.step

    @property
    def gradient_error(self) -> float:
        """About how far noise turns the gradient, in radians."""
        step = self.central_step
        return 0.0 if step is None else self.noise / step * math.sqrt(self.target.law.size)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        if not self.differences:
            self.calls += 1
            return self.sign * np.asarray(_gradient(self.target, z))
        axes = np.eye(z.size)
        if (step := self.central_step) is None:
            return (self.rows(z + _STEP * axes) - self(z)) / _STEP
        ahead, behind = np.split(self.rows(np.vstack([z + step * axes, z - step * axes])), 2)
        return (ahead - behind) / (2 * step)


def _score(target: Target, z: Array) -> Array:
    assert isinstance(target.score, Traced)
    return target.score(target.law.decode(z)).astype(float)


_scores = jax.jit(jax.vmap(_score, (None, 0)))
_gradient = jax.jit(jax.grad(_score, 1))
decode_rows = jax.jit(lambda law, rows: jax.vmap(law.decode)(rows))
