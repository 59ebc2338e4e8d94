"""From the files of earlier formats to today's form. The manual's "File formats" lists them."""

import re
from typing import Any

import numpy as np

from ..processes.dynamics import ReadFromFile
from ..processes.problems import Problem
from ..splitting.outcome import Climb
from . import identity
from .archive import Contents

Header = dict[str, Any]
_FINDINGS = "rounding coarse_draw heavy_tails missed hidden_margin hidden_memory poor_surrogate"
_FIRST_SCHEME = identity.Scheme(deviates=np.linspace(-2, 2, 5), knows_all_types=False)
_CLOCK_ROWS = 2
"""A network's first matrix ends with these, and the Chernoff feature's row lies before them."""


def fields_of_run(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored `Run`. Up to format 3 its findings and its climb lay among them."""
    fields = dict(fields)
    if "findings" not in fields:
        fields["climb"] = Climb(*map(fields.pop, Climb._fields))
        found = {name: fields.pop(name, None) for name in _FINDINGS.split()}
        fields["findings"] = {name: x for name, x in found.items() if x is not None}
    findings = fields["findings"]
    if "missed" in findings and fields.get("fit") is None:  # Its scouts may have reported less.
        unseen = np.zeros_like(findings["missed"], bool)
        fields["findings"] = {"unfamiliar": unseen, "scattered": unseen} | findings
    return fields


def of_checkpoint(header: Header, arrays: dict[str, np.ndarray]) -> Contents:
    """The same for a checkpoint's finished runs, with the fields that its header may lack."""

    def renamed(name: str) -> str:
        name = re.sub(rf"^(run/\d+/)\.({'|'.join(Climb._fields)})$", r"\1.climb.\2", name)
        return re.sub(rf"^(run/\d+/)\.({_FINDINGS.replace(' ', '|')})$", r"\1.findings['\2']", name)

    is_recent = header["version"] >= 5
    defaults = {"scheme": 1, "learns": False, "teams": 1, "slots": None}
    defaults |= dict.fromkeys(("bridge", "joins_cycles", "finds_modes"), is_recent)
    for name, value in defaults.items():
        header.setdefault(name, value)
    return header, {renamed(name): array for name, array in arrays.items()}


def scheme_of(header: Header) -> identity.Scheme:
    return _FIRST_SCHEME if header["scheme"] == 1 else identity.LATEST


def has_todays_digest(header: Header, problem: Problem) -> bool:
    """Whether its functions were digested as they are now. The fourth scheme changed only that of
    a network from a file."""
    is_from_file = isinstance(getattr(problem, "process", None), ReadFromFile)
    return bool(header["scheme"] >= (4 if is_from_file else 3))


def with_chernoff_rows(
    arrays: dict[str, np.ndarray], wanted: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A checkpoint's arrays, in which a guide that lacks a `wanted` Chernoff feature gives it no
    weight. One for a weighted sum has lost the channels that it never used."""
    arrays = dict(arrays)
    for name, shape in wanted.items():
        if name in arrays and name.endswith((".outlook.slopes", ".outlook.offsets")):
            arrays[name] = arrays[name][..., : shape.shape[-1]]
        matrix = name.replace(".outlook.scale", ".weights.first.matrix")
        if name not in arrays and matrix in arrays:
            arrays[matrix] = np.insert(arrays[matrix], -_CLOCK_ROWS, 0, axis=0)
    return arrays
