"""The checkpoint of a Kriging run: the batches that it has chosen, and the finished calls.

A resumed run goes through its rounds again, but takes each batch from here, and each score. So it
asks for no call twice, even if another machine rounds its fits differently.
"""

from typing import Any

import jax
import numpy as np

from ..base.records import evolve
from ..files import identity, storage
from ..files.archive import FileError
from ..files.calls import FEW_WITNESSES, Solver, require_same_solver
from ..files.places import Place
from ..host.function import WITNESSES
from ..inputs.structure import Joint
from ..kernels.target import example
from ..run.calls import Call
from .calls import CostlyScore, as_vector, row_of

_FUNCTION = "AdaptiveKriging"


class Ledger:
    """Making one reads the file, if there is one, and refuses it if another call wrote it. But a
    call that only has a larger `n` takes over all that the file holds, whatever its `question`.

    Args:
        problems: The one that the user gave, or the list of a sweep's.
        question: What is asked of them, if it is not their probability.
    """

    def __init__(
        self,
        call: Call,
        problems: object,
        question: str | None,
        method: Any,
        model: CostlyScore,
    ) -> None:
        self.place = Place.of(call.checkpoint)
        self.model = model
        self.method = method
        self.question = question
        self.batches: list[np.ndarray] = []
        self.checking: list[bool] = []
        self.owners: list[int] = []
        """For each batch, whether it checks the surrogate; and which problem it was chosen for."""
        self.inherited = 0
        """So many batches were chosen for a smaller `n`. They all serve for learning."""
        self.extra_calls = 0
        """Calls that were spent on recognising the solver, out of the budget."""
        if self.place is None:
            return
        self.path = self.place.path
        self.call = {
            "function": _FUNCTION,
            "key": np.asarray(call.key_data).tolist(),
            "problem": identity.of_numbers(problems),
            "method": identity.of_numbers(method),
        }
        self.code = model.code
        if self.place.exists():
            self._read(*self.place.read())

    def enter(self, points: np.ndarray, checking: bool, owner: int) -> None:
        self.batches.append(points)
        self.checking.append(checking)
        self.owners.append(owner)
        self.save()

    def _refuse(self, what: str) -> FileError:
        return FileError(
            f"The checkpoint {self.path} comes from a run with another {what}. Repeat that call "
            "exactly to resume it, or choose another path."
        )

    def _read(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        smaller = (identity.of_numbers(evolve(self.method, n=n)) for n in range(self.method.n))
        is_raised = header["call"].get("method") != self.call["method"]
        for what, value in self.call.items():
            found = header["call"].get(what)
            if found != value and not (what == "method" and found in smaller):
                raise self._refuse(what)
        if header.get("question") != self.question and not is_raised:
            raise FileError(
                f"The checkpoint {self.path} spent its `n` calls on another question. Raise `n`, "
                "by a third or so, and they will serve this one too."
            )
        self.batches, self.checking, inputs, scores = storage.decode(header["value"], arrays)
        self.extra_calls = header["extra_calls"]
        self.owners = header.get("owners", [0] * len(self.batches))
        self.inherited = len(self.batches) if is_raised else header.get("inherited", 0)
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
        model = self.model
        inputs, scores = model.calls.table()

        def score_again(rows: np.ndarray) -> np.ndarray:
            answers = dict(model.call(row_of(inputs, rows.tolist())))
            return np.array([as_vector(answers[place]) for place in range(rows.size)], float)

        solver = Solver(score_again, same_code=False, witnesses=WITNESSES)
        if model.box is not None:
            # The digests of earlier formats say nothing of today's.
            same_code = header["version"] <= 3 or header["code"] == self.code
            solver = Solver(score_again, same_code, FEW_WITNESSES)
        stored = [as_vector(row_of(scores, row)) for row in range(len(model.calls))]
        require_same_solver(self.path, np.array(stored), solver)

    def save(self) -> None:
        if self.place is None:
            return
        arrays: dict[str, np.ndarray] = {}
        inputs, scores = self.model.calls.table()
        value = storage.encode(
            (self.batches, self.checking, jax.tree.leaves(inputs), scores), arrays
        )
        header: dict[str, Any] = {
            "call": self.call,
            "code": self.code,
            "extra_calls": self.extra_calls,
        }
        header |= {"question": self.question, "owners": self.owners, "inherited": self.inherited}
        self.place.write({**header, "value": value}, arrays)
