"""What a piece of host code refers to, and the random numbers that tracing would freeze in it."""

import functools
import hashlib
import itertools
import random
import threading
import time
import types
from collections.abc import Callable, Iterable, Iterator

import numpy as np

_MOST_ITEMS = 100
"""No more items of a list or a dict are followed."""
_LONGEST_SEARCHED = 20
"""A longer list or dict is taken for data, and is not searched."""
_Generator = np.random.Generator | np.random.RandomState | random.Random
_TRIALS = 10
"""A thread that draws at random times fills all the calls and none of the pauses with a chance of
at most 4**-10."""
_LONGEST_PAUSE = 0.2
"""The pause is in seconds."""


def referents(value: object) -> list[object]:
    """The objects one step away from `value`: by default, closure, global, item or attribute."""
    if isinstance(value, types.FunctionType):
        defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        in_module = map(value.__globals__.get, value.__code__.co_names)
        return [*defaults, *_closed_over(value), *in_module]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, tuple | list | dict):
        items = value.values() if isinstance(value, dict) else value
        return list(itertools.islice(items, _MOST_ITEMS))
    if isinstance(value, types.ModuleType | type):
        return []
    return list(getattr(value, "__dict__", {}).values())


def reachable(value: object, depth: int = 3) -> Iterator[object]:
    """`value`, and what it refers to within `depth` steps."""
    yield value
    is_data = isinstance(value, tuple | list | dict) and len(value) >= _LONGEST_SEARCHED
    for part in referents(value) if depth and not is_data else ():
        yield from reachable(part, depth - 1)


def _closed_over(function: types.FunctionType) -> list[object]:
    """The values in a function's closure. A variable that is not yet assigned has none."""
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            continue
    return values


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
