"""What a piece of host code refers to."""

import functools
import itertools
import types
from collections.abc import Iterator

_MOST_ITEMS = 100
"""No more items of a list or a dict are followed."""
_LONGEST_SEARCHED = 20
"""A longer list or dict is taken for data, and is not searched."""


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
