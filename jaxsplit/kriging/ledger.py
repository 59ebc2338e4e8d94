"""The checkpoint of a Kriging run: the batches that it has chosen, and the finished calls.

A resumed run goes through its rounds again, but takes each batch from here, and each score. So it
asks for no call twice, even if another machine rounds its fits differently.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..core.types import Floats
from ..files import archive, identity, legacy, storage
from ..files.archive import FileError
from ..files.calls import FEW_WITNESSES, Solver, require_same_solver
from ..host.function import WITNESSES
from ..inputs.structure import Joint
from ..kernels.target import example
from .calls import CostlyScore, as_vector, row_of

_KIND = "checkpoint"
_FUNCTION = "AdaptiveKriging"


class Ledger:
    """Making one reads the file, if there is one, and refuses it if another call wrote it."""

    def __init__(
        self, path: Path | None, key_data: Floats, method: object, model: CostlyScore
    ) -> None:
        self.path = path
        self.model = model
        self.batches: list[np.ndarray] = []
        self.checking: list[bool] = []
        """For each batch, whether it checks the surrogate."""
        self.extra_calls = 0
        """Calls that a run of format 3 spent on recognising its solver, out of its budget."""
        if path is None:
            return
        self.call = {
            "function": _FUNCTION,
            "key": np.asarray(key_data).tolist(),
            "problem": identity.of_numbers(model.problem),
            "method": identity.of_numbers(method),
        }
        box = model.box
        self.code = identity.of_code(model.traced) if box is None else identity.of_blackbox(box.box)
        if path.exists():
            self._read(*archive.read(path, _KIND))

    def _refuse(self, what: str) -> FileError:
        return FileError(
            f"The checkpoint {self.path} comes from a run with another {what}. Repeat that call "
            "exactly to resume it, or choose another path."
        )

    def _read(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        for what, value in self.call.items():
            if header["call"].get(what) != value:
                raise self._refuse(what)
        self.batches, self.checking, inputs, scores = storage.decode(header["value"], arrays)
        self.extra_calls = header["extra_calls"]
        if scores is None:
            return
        structure = jax.tree.structure(example(Joint(self.model.problem.inputs)))
        for row in range(len(inputs[0])):
            self.model.remember(
                jax.tree.unflatten(structure, jax.tree.leaves(row_of(inputs, row))),
                row_of(scores, row),
            )
        self._recognise(header)

    def _recognise(self, header: dict[str, Any]) -> None:
        assert self.path is not None
        model = self.model
        inputs, scores = model.calls.table()

        def score_again(rows: np.ndarray) -> np.ndarray:
            answers = dict(model.call(row_of(inputs, rows.tolist())))
            return np.array([as_vector(answers[place]) for place in range(rows.size)], float)

        solver = Solver(score_again, same_code=False, witnesses=WITNESSES)
        if model.box is not None:
            same_code = legacy.is_same_solver(header, model.box.box, self.code)
            solver = Solver(score_again, same_code, FEW_WITNESSES)
        stored = [as_vector(row_of(scores, row)) for row in range(len(model.calls))]
        require_same_solver(self.path, np.array(stored), solver)

    def save(self) -> None:
        if self.path is None:
            return
        arrays: dict[str, np.ndarray] = {}
        inputs, scores = self.model.calls.table()
        value = storage.encode(
            (self.batches, self.checking, jax.tree.leaves(inputs), scores), arrays
        )
        header = {"call": self.call, "code": self.code, "extra_calls": self.extra_calls}
        archive.write(self.path, _KIND, {**header, "value": value}, arrays)
