"""Immutable pytrees with validated constructors, and the names under which they are stored.

A file holds a class and its fields under the names that `stored` declares, and those never change.
So a class or a field can be renamed, moved or reordered without breaking a file.
"""

import abc
import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax

T = TypeVar("T", bound=type)
R = TypeVar("R", bound="Record")
_Layout = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]
"""The names of a record's leaves, and its other fields with their values."""


class Layout(NamedTuple):
    name: str
    fields: dict[str, str]
    """From each attribute to its stored name."""
    added: frozenset[str]
    """The stored names that older files lack."""


LAYOUTS: dict[type, Layout] = {}
CLASSES: dict[str, type] = {}


def stored(name: str, fields: str, added: str = "") -> Callable[[T], T]:
    """Declare how a class is stored. A field is `name`, or `attribute=name` if the two differ."""

    def parse(text: str) -> dict[str, str]:
        return {word.split("=")[0]: word.split("=")[-1] for word in text.split()}

    def register(kind: T) -> T:
        layout = Layout(name, parse(f"{fields} {added}"), frozenset(parse(added).values()))
        attributes = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)]
        if set(attributes) != set(layout.fields):
            raise TypeError(
                f"The fields of {kind.__name__} are not those that it stores. Write a renamed one "
                "as `new=old`, and list a new one in `added`."
            )
        LAYOUTS[kind] = layout._replace(fields={x: layout.fields[x] for x in attributes})
        CLASSES[name] = kind
        return kind

    return register


def static(default: object = dataclasses.MISSING) -> Any:
    """Declare a field that shapes the compiled program, and so is no leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def derived(*, default: None, static: bool = False, init: bool = False) -> Any:
    """Declare a field that `__post_init__` works out from the arguments."""
    metadata = {"derived": True, **({"static": True} if static else {})}
    return dataclasses.field(default=default, init=init, repr=False, metadata=metadata)


@dataclass_transform(frozen_default=True, field_specifiers=(static, derived, dataclasses.field))
class Record(abc.ABC):  # noqa: B024
    """A frozen dataclass that is a pytree.

    Numbers are leaves. A plain function is static; a pytree callable gives its own leaves.
    Unflattening skips `__post_init__`, because JAX rebuilds trees around placeholders.
    A subclass that leaves an abstract method unwritten cannot be built.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        plain = not hasattr(cls, "table_rows")  # A result shows itself as a table.
        record: Any = dataclasses.dataclass(frozen=True, eq=False, repr=plain)(cls)
        fields = [(f.name, "static" in f.metadata) for f in dataclasses.fields(record)]

        def flatten(self: Record) -> tuple[list[object], _Layout]:
            names = []
            children = []
            fixed = []
            for name, is_static in fields:
                value = getattr(self, name)
                if is_static or (callable(value) and jax.tree_util.all_leaves([value])):
                    fixed.append((name, value))
                else:
                    names.append(name)
                    children.append(value)
            return children, (tuple(names), tuple(fixed))

        def flatten_with_keys(self: Record) -> tuple[list[tuple[Hashable, object]], _Layout]:
            children, layout = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, layout[0])
            return list(zip(keys, children, strict=True)), layout

        def unflatten(layout: _Layout, children: Iterable[object]) -> Record:
            self = object.__new__(cls)
            self.__dict__.update(zip(layout[0], children, strict=True))
            self.__dict__.update(layout[1])
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def set_fields(record: Record, **values: object) -> None:
    """Store normalised arguments; for `__post_init__` alone."""
    record.__dict__.update(values)


def evolve(record: R, **changes: object) -> R:
    """Copy a record with some fields changed, without validating again."""
    changed = copy.copy(record)
    changed.__dict__.update(changes)
    return changed
