"""The DIMACS CNF format."""

import io
import re
import warnings
from typing import Any

from ..files import text
from ..files.archive import FileError
from .formula import MOST_VARIABLES, Formula

DIMACS = text.Kind((".cnf",), 100_000_000, "A formula that large needs a dedicated counter.")
_MOST_CLAUSES = 10_000_000
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_INTEGERS = re.compile(r"(?:\s*+[-+]?[0-9]{1,18}+(?!\S))*+\s*+")
_PROJECTION = re.compile(r"\s*(?:c\s*p\s+show|c\s+ind|vp)((?:\s+[0-9]{1,18})++)\s*", re.I)
# `c weight` is a weight only before a literal and a number; otherwise it is an ordinary comment.
_WEIGHTS = re.compile(
    r"\s*(?:(?:c\s*p\s+weight|c\s+t\s+(?:wmc|pwmc|wpmc)|w)\b"
    r"|c\s+weights?(?:\s+[-+]?[0-9.][-+0-9.e/]*+){2,}+\s*$)",
    re.I,
)


class _Reader:
    def __init__(self, name: str) -> None:
        self.name = name
        self.line = 0
        self.header: tuple[int, int] | None = None
        self.clauses: list[tuple[int, ...]] = []
        self.open: list[int] = []
        self.largest = 0
        self.projection: set[int] | None = None
        self.weighted = self.ended = False

    def error(self, cause: str) -> FileError:
        return FileError(f"{self.name}, line {self.line}: {cause}")

    def read(self, line: str) -> None:
        self.line += 1
        first = line.lstrip()[:1].lower()
        if first.isalpha() and (shown := _PROJECTION.fullmatch(line)):
            self.projection = self.projection or set()
            self.projection.update(filter(None, map(int, shown[1].split())))
        elif first.isalpha() and _WEIGHTS.match(line):
            self.weighted = True
        elif first in ("", "c"):
            pass
        elif self.ended:
            if line.split() != ["0"]:
                raise self.error("there is more after the `%` that ends the formula. Remove one.")
        elif first == "%":
            self.ended = True
        elif first == "p":
            self._header(line.split())
        else:
            self._literals(line)

    def _header(self, words: list[str]) -> None:
        if self.header is not None:
            raise self.error("a second header. Keep one formula to a file.")
        if len(words) > 1 and words[1].lower() not in ("cnf", "pcnf"):
            raise self.error(f"the format is {words[1][:20]!r}, and only `p cnf` can be read.")
        if len(words) not in (4, 5) or not all(re.fullmatch("[0-9]+", w) for w in words[2:]):
            raise self.error("the header must read `p cnf <variables> <clauses>`.")
        if float(words[2]) > MOST_VARIABLES or float(words[3]) > _MOST_CLAUSES:
            raise self.error(
                f"the header is beyond the limit of {MOST_VARIABLES:,} variables and "
                f"{_MOST_CLAUSES:,} clauses. A formula that large needs a dedicated counter."
            )
        self.header = int(float(words[2])), int(float(words[3]))

    def _literals(self, line: str) -> None:
        if self.header is None:
            raise self.error(
                f"expected the header `p cnf <variables> <clauses>`, not {line.strip()[:30]!r}."
            )
        if not _INTEGERS.fullmatch(line):
            word = next(word for word in line.split() if not _INTEGER.fullmatch(word))
            if word[0] in "xX":
                raise self.error("XOR clauses cannot be read. Expand them into plain clauses.")
            raise self.error(
                f"{word[:30]!r} is no literal. Write integers, and end a clause with 0."
            )
        for literal in map(int, line.split()):
            if literal:
                self.open.append(literal)
                self.largest = max(self.largest, abs(literal))
            else:
                self.clauses.append(tuple(self.open))
                self.open = []
        if self.largest > MOST_VARIABLES or len(self.clauses) > _MOST_CLAUSES:
            raise self.error(
                f"beyond the limit of {MOST_VARIABLES:,} variables and {_MOST_CLAUSES:,} clauses."
            )

    def finish(self) -> tuple[Formula, list[str]]:
        if self.header is None:
            raise FileError(f"{self.name} has no header `p cnf <variables> <clauses>`.")
        notes = []
        (variables, clauses) = self.header
        if self.open:
            self.clauses.append(tuple(self.open))
            notes.append("the last clause has no closing 0, so the file may be cut short")
        if len(self.clauses) != clauses:
            notes.append(f"the header says {clauses} clauses, and the body has {len(self.clauses)}")
        if self.largest > variables:
            notes.append(f"the header says {variables} variables, and the body has {self.largest}")
        formula = Formula(
            max(variables, self.largest),
            self.clauses,
            projection=None if self.projection is None else tuple(sorted(self.projection)),
            weighted=self.weighted,
        )
        return formula, notes


def read_dimacs(path: Any) -> Formula:
    """Read a DIMACS CNF file, plain or packed by gzip, xz, bzip2 or zip.

    A malformed file raises `FileError` with its line number. Where the header disagrees with the
    body there is a warning, and the body is used. The limits are 100 MB of text, ten million
    variables and ten million clauses.

    Args:
        path: A path, or an open file.

    Returns:
        The `Formula`.

    Examples:
        >>> import io, jaxsplit as js
        >>> js.read_dimacs(io.StringIO("p cnf 3 2\\n1 -2 0\\n2 3 0")).clauses
        ((1, -2), (2, 3))
    """
    name, content = text.read(path, DIMACS)
    reader = _Reader(name)
    for line in io.StringIO(content):
        reader.read(line)
    formula, notes = reader.finish()
    for note in notes:
        warnings.warn(f"{name}: {note}. The body is used as it stands.", stacklevel=2)
    return formula
