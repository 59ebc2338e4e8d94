"""The table that opens the page. It holds no measurement of its own, and reads the sections'."""

import re
from collections.abc import Iterator
from typing import NamedTuple


class Headline(NamedTuple):
    task: str
    measure: str
    section: str
    column: str
    rows: str
    """A regular expression that finds the rows of the section's tables."""


HEADLINES = [
    Headline(
        "Subset simulation, ten problems", "95% intervals that hold the truth",
        "Calibration", "Covered", r"^\| (Linear|Four-branch|RP\d+ \| \d)",
    ),
    Headline(
        "Subset simulation, 2 and 100 inputs", "Times quicker than OpenTURNS, for the same error",
        "Subset simulation beside OpenTURNS", "MSE x seconds", "subset, blocks",
    ),
    Headline(
        "Importance sampling, 2 and 100 inputs", "Times quicker than OpenTURNS, for the same error",
        "Importance sampling", "MSE x seconds", "cross-entropy",
    ),
    Headline(
        "Kriging, six smooth problems", "Median error after 200 calls",
        "Adaptive Kriging", "Median error", r"^\| (Linear|Four|RP53|RP111|RP8).*%.*%",
    ),
    Headline(
        "AMS on three diffusions", "Speed over hand-written Numba's",
        "Speed on paths", "Speed / Numba's", r"(Brownian|Ornstein|100-D).*jaxsplit",
    ),
    Headline(
        "AMS on a cheap chain", "Speed over hand-written Numba's",
        "Speed on paths", "Speed / Numba's", r"queue.*jaxsplit",
    ),
    Headline(
        "The ensemble, on its eight tuning models", "Times quicker than AMS, for the same error",
        "Learned guides", "Gain by seconds", r"^\| `",
    ),
    Headline(
        "Plain paths of a jump process", "Speed over a general loop's in Numba",
        "Jump processes and mean times", "Our speed / its", "any network",
    ),
    Headline(
        "Networks of 94 to 3,000 reactions", "Speed over Numba's, working out every rate",
        "SBML files and large networks", "Our speed / its", "every rate",
    ),
    Headline(
        "The same networks", "Speed over Numba's, working out only rates that changed",
        "SBML files and large networks", "Our speed / its", "changed rates",
    ),
    Headline(
        "A first answer", "Seconds, compilation included",
        "First answers and sweeps", "First answer, s", r"^\| `([A-Z]|passage)",
    ),
]  # fmt: skip


def _cells(report: str, column: str, rows: str) -> Iterator[str]:
    for table in re.findall(r"(?:^\|.*\n?)+", report, re.M):
        header, _, *body = table.splitlines()
        columns = header[2:-2].split(" | ")
        if column in columns:
            found = (line for line in body if re.search(rows, line))
            yield from (line[2:-2].split(" | ")[columns.index(column)] for line in found)


def _span(cells: list[str]) -> str:
    ordered = sorted(cells, key=lambda cell: float(cell.rstrip("%").replace(",", "")))
    return ordered[0] if ordered[0] == ordered[-1] else f"{ordered[0]} to {ordered[-1]}"


def summary(reports: dict[str, str]) -> str:
    lines = ["| Task | Measure | Result |", "|---|---|---|"]
    for task, measure, section, column, rows in HEADLINES:
        if cells := list(_cells(reports.get(section, ""), column, rows)):
            anchor = section.lower().replace(" ", "-")
            lines.append(f"| [{task}](#{anchor}) | {measure} | {_span(cells)} |")
    return "\n".join(lines)
