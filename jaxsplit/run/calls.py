"""A call of an entry point, and the methods that take a whole call for themselves."""

from abc import abstractmethod
from typing import NamedTuple

from jax import Array

from ..core.records import Record
from ..core.types import FilePath
from ..loop.method import Method
from ..problems.kinds import Problem
from ..results.result import Result
from .driver import Plan


class Call(NamedTuple):
    """What `estimate` or `quantile` was given, once it has been checked."""

    key_data: Array
    problem: Problem
    method: "Method | HostMethod"
    plan: Plan
    progress: bool | None
    checkpoint: FilePath | None
    throw: bool
    scouts: bool = True


class HostMethod(Record):
    """A method that has a loop of its own on the host, because each of its calls is dear."""

    @abstractmethod
    def run(self, call: Call) -> Result:
        """Do all that `estimate` was asked."""
