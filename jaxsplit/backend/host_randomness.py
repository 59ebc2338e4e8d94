"""Random numbers from NumPy, SciPy or `random`, which tracing would turn into constants."""

import hashlib
import random
import threading
import time
from collections.abc import Callable, Iterable

import numpy as np

_Generator = np.random.Generator | np.random.RandomState | random.Random
_TRIALS = 10
"""A thread that draws at random times fills all the calls and none of the pauses with a chance of
at most 4**-10."""
_LONGEST_PAUSE = 0.2
"""The pause is in seconds."""


def generators_among(values: Iterable[object]) -> list[_Generator]:
    """Those of `values` that are generators with a state."""
    found = (value for value in values if isinstance(value, _Generator))
    return [generator for generator in found if not isinstance(generator, random.SystemRandom)]


def _state(generator: _Generator) -> object:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.Generator):
        return _comparable(generator.bit_generator.state)
    return _comparable(generator.get_state(legacy=False))


def states(generators: list[_Generator]) -> list[object]:
    """The states of the global generators and of these, in a form that can be compared."""
    return [
        random.getstate(),
        _comparable(np.random.get_state(legacy=False)),
        *map(_state, generators),
    ]


def digest(generators: Iterable[_Generator]) -> str:
    """A short text that changes with the states of these generators, alike in any process."""
    return hashlib.sha256(repr(list(map(_state, generators))).encode()).hexdigest()


def draws_every_time(action: Callable[[], object], generators: list[_Generator]) -> bool:
    """Whether the generators move during each of several calls of `action`, and only then.

    Another thread that draws also moves them during the pauses between the calls.
    """
    for _ in range(_TRIALS):
        before = states(generators)
        started = time.perf_counter()
        action()
        after = states(generators)
        if after == before:
            return False
        if threading.active_count() > 1:
            time.sleep(min(time.perf_counter() - started, _LONGEST_PAUSE))
            if states(generators) != after:
                return False
    return True


def _comparable(state: object) -> object:
    if isinstance(state, dict):
        return [_comparable(item) for item in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def refusal(name: str) -> TypeError:
    return TypeError(
        f"`{name}` draws random numbers from NumPy, SciPy or `random`, or otherwise changes from "
        "call to call. JAX traces it once, so one draw would be frozen for the whole run. In a "
        "step, draw from the key with `jax.random`. Elsewhere, make the noise an input or a part "
        "of the state. Draw any fixed random constants outside the function."
    )


def module_refusal(name: str) -> TypeError:
    return TypeError(
        f"`{name}` is a module that draws random numbers from a state of its own, as dropout does. "
        "JAX traces it once, so one draw would be frozen for the whole run. Turn that off, as by "
        "`module.eval()`. Or make the noise an input, such as a mask of `js.inputs.Bernoulli`; in "
        "a step, draw it from the key."
    )
