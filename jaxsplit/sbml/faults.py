"""All that is wrong with a file, so that one refusal can list it."""

import contextlib
from collections.abc import Iterator
from typing import Any

from ..files.archive import FileError
from .formulas import TooLarge

_MOST_LISTED = 20


class Unreadable(ValueError):
    """Why an element cannot be used. Whoever catches it knows which element that is."""


def listed(texts: list[str]) -> str:
    """One text as it is, or several on lines of their own."""
    if len(texts) == 1:
        return texts[0]
    more = [f"And {len(texts) - _MOST_LISTED:,} more."] * (len(texts) > _MOST_LISTED)
    return "".join(f"\n- {text}" for text in texts[:_MOST_LISTED] + more)


class Faults:
    def __init__(self, name: str) -> None:
        self.name = name
        self.found: dict[str, None] = {}

    def add(self, text: str) -> None:
        self.found[text] = None

    @contextlib.contextmanager
    def within(self, element: Any, label: str) -> Iterator[None]:
        """Note why an element cannot be read, and go on after the block."""
        try:
            yield
        except (Unreadable, TooLarge, RecursionError) as error:
            is_deep = isinstance(error, RecursionError)
            cause = "its formula is nested too deeply. Simplify it." if is_deep else error
            self.add(f"line {element.getLine()}, {label}: {cause}")

    def refusal(self) -> FileError:
        count = len(self.found)
        joint = ", " if count == 1 else f" has {count:,} faults:"
        return FileError(f"{self.name}{joint}{listed(list(self.found))}")

    def require_none(self) -> None:
        if self.found:
            raise self.refusal()
