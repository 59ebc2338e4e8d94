"""The calls of the model, each kept as soon as it is made, and their checkpoint.

A resumed run goes through its rounds again, but takes each batch from here, and each score. So it
asks for no call twice, even if another machine rounds its fits differently.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..base.components import Layout, flat_thresholds
from ..base.formatting import describe
from ..base.records import evolve
from ..base.status import SimulationError
from ..base.types import Tree
from ..files import identity, storage
from ..files.archive import FileError
from ..files.calls import FEW_CHECK_INPUTS, Calls, Solver, require_same_solver
from ..files.places import Place
from ..host.box import Blackbox
from ..host.function import CHECK_INPUTS
from ..host.scores import SEVERAL_SCORES, HostComponents
from ..inputs.structure import Joint
from ..kernels.systems import trace_components
from ..kernels.target import example
from ..processes.problems import Exceedance, orient
from ..run.arguments import Call

_FUNCTION = "AdaptiveKriging"


def row_of(inputs: Tree, row: int | list[int]) -> Tree:
    return jax.tree.map(lambda x: x[row], inputs)


def as_vector(tree: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class CostlyScore:
    """The user's score, called at most once on any input. Make it and use it in float64."""

    def __init__(self, problem: Exceedance) -> None:
        self.problem = problem
        self.box = HostComponents(problem.score) if isinstance(problem.score, Blackbox) else None
        self.traced = None
        if self.box is None:
            self.traced = trace_components(problem.score, example(Joint(problem.inputs)))
            self._check_structure(self.traced.output)
        self.calls = Calls()
        self.layout: Layout | None = None
        """That of the scores, once a call has shown it."""
        self.before_calls: Callable[[], None] = lambda: None
        self.after_call: Callable[[], None] = lambda: None
        self.failure: Exception | None = None
        """What ended the run, if the score did."""

    @property
    def code(self) -> str | None:
        """A digest of the score."""
        return (
            identity.of_code(self.traced)
            if self.box is None
            else identity.of_blackbox(self.box.box)
        )

    @property
    def function(self) -> object:
        return self.problem.score if self.box is None else self.box.box.function

    @property
    def is_on_host(self) -> bool:
        """Whether it runs code that no trace has fixed."""
        return self.traced is None or self.traced.program.calls_host

    def _check_structure(self, scores: Tree) -> None:
        if scores is None:
            raise TypeError("`score` returned None. It must return the score.")
        layout = Layout.of(scores)
        if self.problem.system is None and (layout.size > 1 or isinstance(scores, dict)):
            raise ValueError(
                f"`score` must return one number, not {layout.describe()}.{SEVERAL_SCORES}"
            )
        flat_thresholds(self.problem.threshold, layout)

    def remember(self, x: Tree, scores: Tree) -> None:
        layout = Layout.of(scores)
        if self.layout is not None and layout.shapes != self.layout.shapes:
            raise ValueError(
                f"`score` must always return one structure, and has changed to {scores!r}."
            )
        self.layout = layout
        self.calls.keep(x, scores)

    def call(self, inputs: Tree) -> Iterator[tuple[int, Any]]:
        """Yield each row with its scores, as its call is completed."""
        self.before_calls()
        return self.call_as_set_up(inputs)

    def call_as_set_up(self, inputs: Tree) -> Iterator[tuple[int, Any]]:
        total = len(jax.tree.leaves(inputs)[0])
        if self.box is None:
            yield from ((row, _evaluate(self.traced, row_of(inputs, row))) for row in range(total))
            return
        answers = self.box.evaluate(self.box.widened(inputs), range(total), patient=True)
        try:
            for rows, scores in answers:
                if isinstance(rows, slice):
                    yield from ((row, row_of(scores, row)) for row in range(total))
                else:
                    yield rows, scores
        except Exception as error:
            self.failure = error
            raise

    def margins(self, inputs: Tree) -> np.ndarray:
        """How far past its threshold each component lies, shaped (rows, components)."""
        points = [row_of(inputs, row) for row in range(len(jax.tree.leaves(inputs)[0]))]
        unknown = (row for row, x in enumerate(points) if self.calls.answer_at(x) is None)
        new = list({as_vector(points[row]).tobytes(): row for row in unknown}.values())
        undefined = []
        for place, returned in self.call(row_of(inputs, new)) if new else ():
            self._check_structure(returned)
            scores = jax.tree.map(lambda x: np.array(x, float), returned)
            if any(np.isnan(x).any() for x in jax.tree.leaves(scores)):
                undefined.append(describe(row_of(inputs, new[place])))
                continue
            self.remember(row_of(inputs, new[place]), scores)
            self.after_call()
        if undefined:
            self.failure = SimulationError(
                f"`score` returned NaN for the input {'; and for '.join(undefined)}. Make it "
                "return a number there: an infinity counts the input as inside or outside the "
                "event. With a `checkpoint`, the finished calls are kept."
            )
            raise self.failure
        return np.array([self._margins_of(self.calls.answer_at(x)) for x in points])

    def fails(self, margins: np.ndarray) -> np.ndarray:
        """Whether each row of margins is in the event."""
        each = margins >= 0 if self.problem.event.endswith("=") else margins > 0
        return np.asarray(
            each.all(axis=-1) if self.problem.system == "parallel" else each.any(axis=-1)
        )

    def all_margins(self) -> np.ndarray:
        """Those of every finished call, in order."""
        _, scores = self.calls.table()
        return np.array([self._margins_of(row_of(scores, row)) for row in range(len(self.calls))])

    def _margins_of(self, scores: Tree) -> np.ndarray:
        thresholds = flat_thresholds(self.problem.threshold, Layout.of(scores))
        return orient(self.problem.event) * (as_vector(scores) - thresholds)


_evaluate = jax.jit(lambda traced, x: traced(x))


class StudyLog:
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
        """This many batches were chosen for a smaller `n`. They all serve for learning."""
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

        solver = Solver(score_again, same_code=False, check_inputs=CHECK_INPUTS)
        if model.box is not None:
            # The digests of earlier formats say nothing of today's.
            same_code = header["version"] <= 3 or header["code"] == self.code
            solver = Solver(score_again, same_code, FEW_CHECK_INPUTS)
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
