"""A call of an entry point, and the methods that take a whole call for themselves."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from ..base.records import Record
from ..base.types import FilePath, Floats, Function, Tree
from ..files.places import Place
from ..processes.problems import Problem
from ..results.result import Result
from ..splitting.abilities import Carried
from ..splitting.method import Method
from .driver import Plan


class Call(NamedTuple):
    """What an entry point was given, once it has been checked."""

    key_data: Floats
    problem: Problem
    method: "Method | HostMethod"
    plan: Plan
    progress: bool | None
    checkpoint: FilePath | Place | None
    throw: bool
    scouts: bool = True
    carried: Carried | None = None


class HostMethod(Record):
    """A method that has a loop of its own on the host, because each of its calls is dear."""

    @abstractmethod
    def run(self, call: Call) -> Result:
        """Do all that `estimate` was asked."""

    @abstractmethod
    def run_together(self, call_at: Callable[[int], Call], count: int) -> list[Result] | int:
        """Do all that `sweep` was asked. If its problems can share nothing, return the number of
        calls that it took to find that out."""

    @abstractmethod
    def run_to(self, call: Call, log_p: float) -> Result:
        """A result whose tail curve passes through `log_p`."""

    @abstractmethod
    def differentiate(
        self, call: Call, make_problem: Function, params: Tree
    ) -> tuple[Tree, Tree, Result]:
        """The gradient of log p, its standard error, and the estimate."""
