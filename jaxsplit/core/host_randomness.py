"""Random numbers from NumPy, SciPy or `random`, which tracing would turn into constants."""

import functools
import hashlib
import random
import threading
import time
import types
from collections.abc import Callable, Iterable, Iterator

import numpy as np

_Generator = np.random.Generator | np.random.RandomState | random.Random
_TRIALS = 10
"""A thread that draws at random times fills all the calls and none of the pauses with a chance of
at most 4**-10."""
_LONGEST_PAUSE = 0.2
"""In seconds."""


def generators_in(value: object, depth: int = 3) -> Iterator[_Generator]:
    """The generators that a function refers to, by closure, global, default or attribute."""
    parts: list[object] = []
    if isinstance(value, _Generator):
        if not isinstance(value, random.SystemRandom):
            yield value
    elif isinstance(value, types.FunctionType):
        parts = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        parts += [value.__globals__.get(name) for name in value.__code__.co_names]
        parts += closed_over(value)
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, tuple | list | dict):
        parts = (
            list(value.values() if isinstance(value, dict) else value) if len(value) < 20 else []
        )
    elif not isinstance(value, types.ModuleType | type):
        parts = list(getattr(value, "__dict__", {}).values())
    for part in parts if depth else ():
        if not isinstance(part, float | int | str | np.ndarray | None):
            yield from generators_in(part, depth - 1)


def closed_over(function: types.FunctionType) -> list[object]:
    """The values in a function's closure. A variable that is not yet assigned has none."""
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            continue
    return values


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
