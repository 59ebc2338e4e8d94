"""Random numbers from NumPy, SciPy or `random`, which tracing would turn into constants."""

import functools
import random
import types
from collections.abc import Iterator

import numpy as np

_Generator = np.random.Generator | np.random.RandomState | random.Random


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


def states(generators: list[_Generator]) -> list[object]:
    """The states of the global generators and of these, in a form that can be compared."""

    def state(generator: _Generator) -> object:
        if isinstance(generator, random.Random):
            return generator.getstate()
        if isinstance(generator, np.random.Generator):
            return repr(generator.bit_generator.state)
        return _comparable(generator.get_state(legacy=False))

    return [
        random.getstate(),
        _comparable(np.random.get_state(legacy=False)),
        *map(state, generators),
    ]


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
