"""States and paths, by the ids and the names of a file."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax

from ..base.types import Floats, Real
from .formulas import TIME, evaluate
from .timing import has_time
from .vectors import Vectors, counts_of


class Amounts(Mapping[str, Any]):
    """A state by id. Only what is asked for is worked out, so a score pays for no more."""

    def __init__(self, vectors: Vectors, state: Any, time: Real | None = None) -> None:
        self._vectors = vectors
        self._state = state
        self._time = time

    def __iter__(self) -> Iterator[str]:
        model = self._vectors.model
        yield from self._vectors.values
        yield from (k for k, x in model.ruled.items() if self._time is not None or not has_time(x))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        model = self._vectors.model
        name = model.id_of(name)
        if name in model.ruled:
            formula = model.ruled[name]
            if self._time is None and has_time(formula):
                raise ValueError(
                    f"The rule for `{name}` depends on the time, and a score sees only the state. "
                    "Use the amounts that the rule is made of."
                )
            amounts = {x: self[x] * 1.0 for x in formula.symbols - {TIME.value}}
            return evaluate(formula, amounts | {TIME.value: self._time})
        if name not in model.initial:
            raise KeyError(model.unknown(name, [*model.initial, *model.ruled]))
        if name not in model.varying:
            return self._vectors.values[name]
        vector = self._state["variables"] if name in model.variables else counts_of(self._state)
        return vector[..., self._vectors.places[name]]


@jax.tree_util.register_pytree_node_class
class PathsById(dict[str, Floats]):
    """A dict by id, in which a name may stand for one."""

    def __init__(self, paths: Mapping[str, Floats], names: Mapping[str, str]) -> None:
        super().__init__(paths)
        self.names = names

    def __missing__(self, name: str) -> Floats:
        if self.names.get(name) not in self:
            raise KeyError(name)
        return self[self.names[name]]

    def tree_flatten(self) -> tuple[list[Floats], tuple]:
        return list(self.values()), (tuple(self), tuple(self.names.items()))

    @classmethod
    def tree_unflatten(cls, labels: tuple, paths: list[Floats]) -> "PathsById":
        return cls(dict(zip(labels[0], paths, strict=True)), dict(labels[1]))
