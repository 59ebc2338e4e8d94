"""The names under which records are stored, kept apart from the names in the code.

A file holds a class and its fields under the names that `stored` declares, and those never change.
So a class or a field can be renamed, moved or reordered without breaking a file.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

T = TypeVar("T", bound=type)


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
