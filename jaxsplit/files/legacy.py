"""All that it takes to read the files of earlier formats.

Format 1 has digests of the first scheme, and shifts the threshold in place of a Brownian bridge.
Format 2 has no scouts, learned guides or teams. It holds a simulator's state in the types of its
start, and digests the whole of each array that a black box refers to.
Format 3 holds a run's findings and its climb among its other fields. Its digests see no high-level
operation, and that of a Kriging checkpoint sees little of a black box. Its guides have no outlook.
A header with no `slots` is of an ensemble with a CPU's buffer.
Up to format 3, the cycles of a passage time start at any entrance to the basin.
Up to a late file of format 3, paths were compiled with plain loops and with their numbers written
in. A run goes on as it began, since its paths must round as they did.
"""

import functools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.jaxprs import HIGH_LEVEL
from ..core.records import evolve
from ..core.referents import referents
from ..core.tracing import traced_in
from ..engine import platforms
from ..host.box import Blackbox
from ..loop.job import Job
from ..loop.outcome import Climb
from ..methods.weighted_ensemble.method import WeightedEnsemble
from ..particles.paths import Paths
from ..problems.kinds import FirstPassage, Problem
from ..processes.dynamics import ReadFromFile
from . import identity

Header = dict[str, Any]
_FIRST_SCHEME = identity.Scheme(deviates=np.linspace(-2, 2, 5), knows_all_types=False)
_NARROW = ("float16", "bfloat16", "float32", "complex64", "int32")
_FINDINGS = "rounding coarse_draw heavy_tails missed hidden_margin hidden_memory poor_surrogate"

_CLOCK_ROWS = 2
"""A network's first matrix ends with these, and the outlook's row lies before them."""


class Beginning(NamedTuple):
    """What a run had when it began, under the names that a checkpoint's header gives it."""

    bridge: bool = False
    knows_scouts: bool = False
    learns: bool = False
    teams: int = 1
    slots: int | None = None
    plain_loops: bool = True
    joins_cycles: bool = False

    @staticmethod
    def now(job: Job) -> "Beginning":
        space = job.space.base
        ensemble = job.method if isinstance(job.method, WeightedEnsemble) else None
        return Beginning(
            bridge=isinstance(space, Paths) and space.passage.bridge,
            knows_scouts=True,
            learns=bool(ensemble and ensemble.learns),
            teams=ensemble.parts if ensemble else 1,
            slots=ensemble.slots if ensemble else None,
            plain_loops=False,
            joins_cycles=True,
        )

    @staticmethod
    def of(header: Header) -> "Beginning":
        fields = {"plain_loops": header.get("as_released", True), **header}
        return Beginning(**{name: fields[name] for name in Beginning._fields if name in fields})

    def applied_to(self, job: Job) -> Job:
        space = job.space.base
        if isinstance(space, Paths) and not self.bridge:
            job = job.within(evolve(space, passage=evolve(space.passage, bridge=False)))
        if isinstance(job.method, WeightedEnsemble):
            learns = job.method.learns and self.learns
            method = evolve(job.method, learns=learns, team_count=self.teams)
            slots = self.slots or method.slots_under(platforms.CPU)
            job = evolve(job, method=evolve(method, slots=slots))
        return evolve(job, scouts=job.scouts and self.knows_scouts, plain_loops=self.plain_loops)


def scheme_of(header: Header) -> identity.Scheme:
    return identity.LATEST if "scheme" in header else _FIRST_SCHEME


def has_todays_digest(header: Header, problem: Problem, job: Job) -> bool:
    """Whether the digest of this problem's functions was then worked out as it is now."""
    if header["version"] <= 2 and job.blackbox is not None and isinstance(problem, FirstPassage):
        dtypes = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(problem.start))
        if any(dtype is not None and dtype.name in _NARROW for dtype in dtypes):
            return False
    if header.get("scheme", 1) < 4 and isinstance(getattr(problem, "process", None), ReadFromFile):
        return False
    if header.get("scheme") == 2:
        return not any(f.as_written[0].uses(HIGH_LEVEL) for f in traced_in(job.space))
    return "scheme" in header


def is_same_box(header: Header, box: Blackbox, digest: str | None) -> bool:
    """Whether a box, whose `digest` is this today, has that of a run's checkpoint."""
    stored = header["code"]["blackbox"]
    if stored == digest or "scheme" not in header:  # The first scheme's cannot be made again.
        return True
    return header["version"] == 2 and stored == identity.of_blackbox(box, whole_arrays=True)


def is_same_solver(header: Header, box: Blackbox, digest: str | None) -> bool:
    """The same, for a Kriging checkpoint."""
    if header["version"] > 3:
        return header["code"] == digest
    function = box.function
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(function, "__code__", type(function))
    named = [*referents(box.function), *referents(function)]
    fixed = [x for x in named if isinstance(x, float | str | np.ndarray)]
    return header["code"] == identity.of_host_values([code, *fixed])


def fields_of_run(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored `Run`, as it has them today."""
    if "findings" in fields:
        return fields
    fields = dict(fields)
    climb = Climb(*map(fields.pop, Climb._fields))
    found = {name: fields.pop(name, None) for name in _FINDINGS.split()}
    return {**fields, "climb": climb, "findings": {k: v for k, v in found.items() if v is not None}}


def arrays_of_checkpoint(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same, for the finished runs among a checkpoint's arrays."""

    def renamed(name: str) -> str:
        name = re.sub(rf"^(run/\d+/)\.({'|'.join(Climb._fields)})$", r"\1.climb.\2", name)
        return re.sub(rf"^(run/\d+/)\.({_FINDINGS.replace(' ', '|')})$", r"\1.findings['\2']", name)

    return {renamed(name): array for name, array in arrays.items()}


def with_rows_for_outlooks(
    arrays: dict[str, np.ndarray], wanted: Iterable[str]
) -> dict[str, np.ndarray]:
    """A checkpoint's arrays, in which a guide that lacks a `wanted` outlook gives it no weight."""
    arrays = dict(arrays)
    for name in wanted:
        matrix = name.replace(".outlook.scale", ".weights.first.matrix")
        if name not in arrays and matrix in arrays:
            arrays[matrix] = np.insert(arrays[matrix], -_CLOCK_ROWS, 0, axis=0)
    return arrays
