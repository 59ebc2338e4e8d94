"""Formulas as functions of the time and a state, with one vector expression for each form.

The numbers of the formulas are then data, so a program does not grow with its network.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.arrays import in_memory
from ..base.types import Real, Tree, real
from ..processes.jumps.reactions import FEW
from .description import Description, Values
from .formulas import TIME, Formula, apply, evaluate, operate

Evaluator = Callable[[Any, Tree], Any]
"""From the time and a state to some numbers."""


def counts_of(x: Any) -> Array:
    """A state is the vector of counts; or if events change more, a dict with those `variables`."""
    return x["counts"] if isinstance(x, dict) else x


def form_of(formula: Formula, model: Description) -> str:
    """Formulas of one form differ only in their constants, and in which numbers they read."""
    if formula.symbols.isdisjoint(model.varying):
        return "constant"
    if formula.operation != "symbol":
        return f"{formula.operation}({' '.join(form_of(x, model) for x in formula.operands)})"
    if formula is TIME:
        return "time"
    return "variable" if formula.value in model.variables else "count"


def _as_monomial(law: Formula, model: Description) -> Formula:
    """A law with its constant factors gathered into one, and the others in a fixed order.

    Volumes and Avogadro's number then cancel in float64, and laws of one kind share a form.
    """
    factors: dict[bool, list[Formula]] = {True: [], False: []}
    pending = [(law, True)]
    while pending:
        part, is_above = pending.pop()
        if part.operation == "product":
            pending += [(x, is_above) for x in part.operands]
        elif part.operation == "divide":
            pending += [(part.operands[0], is_above), (part.operands[1], not is_above)]
        else:
            factors[is_above].append(part)

    def product(is_above: bool, is_constant: bool) -> list[Formula]:
        side = factors[is_above]
        chosen = (x for x in side if x.symbols.isdisjoint(model.varying) == is_constant)
        return sorted(chosen, key=lambda x: form_of(x, model))

    constant = apply("divide", *(apply("product", *product(side, True)) for side in (True, False)))
    above = apply("product", constant, *product(True, False))
    below = product(False, False)
    return apply("divide", above, apply("product", *below)) if below else above


def in_order_of_form(model: Description) -> list[Any]:
    """Its reactions, with their laws tidied and those of one form side by side."""
    reactions = [x._replace(law=_as_monomial(x.law, model)) for x in model.reactions]
    return sorted(reactions, key=lambda x: form_of(x.law, model))


class Vectors:
    """Makes the evaluators of one network's formulas, for one set of its values."""

    def __init__(self, model: Description, values: Values) -> None:
        self.model = model
        self.values = values
        self.places = {
            name: place
            for names in (model.counted, model.variables)
            for place, name in enumerate(names)
        }

    def one(self, formula: Formula) -> Evaluator:
        return self._alike([formula])

    def all(self, formulas: Sequence[Formula]) -> Evaluator:
        """It gives a vector."""
        if len(formulas) <= FEW:
            groups = [[place] for place in range(len(formulas))]
        else:
            form = [form_of(x, self.model) for x in formulas].__getitem__
            ranked = sorted(range(len(formulas)), key=form)
            groups = [list(group) for _, group in itertools.groupby(ranked, form)]
        evaluators = [self._alike([formulas[i] for i in group]) for group in groups]
        order = np.argsort([place for group in groups for place in group])

        def each_form(time: Array, x: Tree) -> list[Array]:
            return [
                jnp.broadcast_to(jnp.asarray(evaluator(time, x), real()), len(group))
                for evaluator, group in zip(evaluators, groups, strict=True)
            ]

        def evaluate_all(time: Array, x: Tree) -> Array:
            # XLA would fuse the forms into one loop, and choose among them for each number.
            is_few = len(formulas) <= FEW
            parts = each_form(time, x) if is_few else in_memory(lambda: each_form(time, x))
            joined = jnp.concatenate(parts) if parts else jnp.zeros(0)
            return joined if np.all(np.diff(order) == 1) else _rows(joined, order)

        return evaluate_all

    def _alike(self, formulas: Sequence[Formula]) -> Evaluator:
        """The evaluator of formulas of one form. For a single one, it gives a single number."""
        first = formulas[0]
        if first.symbols.isdisjoint(self.model.varying):
            constants = self._constants(formulas)
            return lambda time, x: constants
        if first is TIME:
            return lambda time, x: time
        if first.operation == "symbol":
            places = np.array([self.places[x.value] for x in formulas], np.int32)
            if first.value in self.model.variables:
                return lambda time, x: _rows(x["variables"], places)  # type: ignore[index]
            return lambda time, x: _rows(counts_of(x), places).astype(real())
        columns = zip(*(x.operands for x in formulas), strict=True)
        operands = [self._alike(column) for column in columns]
        return lambda time, x: operate(first.operation, [each(time, x) for each in operands])

    def _constants(self, formulas: Sequence[Formula]) -> Real:
        constants: list[Any] = [evaluate(x, self.values) for x in formulas]
        if checks.is_traced(constants):
            return jnp.stack(constants) if len(constants) > 1 else constants[0]
        return np.array(constants, float) if len(constants) > 1 else float(constants[0])


def _rows(vector: Array, places: np.ndarray) -> Array:
    if places.size == 1:
        return vector[int(places[0])]
    return vector.at[places].get(mode="clip", wrap_negative_indices=False)
