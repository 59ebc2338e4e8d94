"""`jaxsplit estimate`: from an SBML file to a probability."""

import argparse
import json
import re
import sys
import time
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.status import Status
from ..base.types import Function
from ..ensemble import WeightedEnsemble
from ..processes.problems import FirstPassage
from ..results.result import Result
from ..run.estimating import estimate
from ..sbml.description import CONVENTIONS
from ..sbml.network import Network
from ..sbml.reading import read_sbml
from ..times.long_runs import LongRun, long_run
from . import cache
from .values import finite

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TERM = re.compile(rf"([+-])\s*(?:({_NUMBER})\s*\*)?([^+-]*)")
_EVENT = re.compile(rf"(?P<sum>[^<>]*\w[^<>]*)(?P<sign>[<>]=?)\s*(?P<threshold>[+-]?{_NUMBER})\s*")


class _Event(NamedTuple):
    quantity: str
    sign: str
    threshold: float

    def __str__(self) -> str:
        return f"{self.quantity} {self.sign} {self.threshold:g}"

    def _terms(self, network: Network) -> list[tuple[float, str]]:
        if self.quantity in network.names:  # A name may hold a sign, as `Ca2+` does.
            return [(1, self.quantity)]
        signed = self.quantity if self.quantity.startswith(("+", "-")) else f"+{self.quantity}"
        terms = _TERM.findall(signed)
        return [(float(sign + (factor or "1")), name.strip()) for sign, factor, name in terms]

    def on(self, network: Network, **options: Any) -> FirstPassage:
        terms = self._terms(network)

        def score(amounts: Mapping[str, Any]) -> Any:
            return sum(factor * amounts[name] for factor, name in terms)

        for _, name in terms:  # It refuses an id that is unknown or never changes.
            problem = network.passage(name, self.threshold, event=self.sign, **options)
        if [factor for factor, _ in terms] == [1]:
            return problem
        return network.passage(score, self.threshold, event=self.sign, **options)


def _event(text: str) -> _Event:
    if (found := _EVENT.fullmatch(text)) is None:
        raise argparse.ArgumentTypeError(
            f'must compare an id or a sum with a number, in quotes: "p53 >= 110" or '
            f'"A + 2 * B < 5". Got {text!r}'
        )
    return _Event(found["sum"].strip(), found["sign"], float(found["threshold"]))


def _change(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be ID=VALUE, as in k1=0.5. Got {text!r}") from None


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="SBML of Level 2 or 3, plain or packed; - for standard input")
    add("event", type=_event, help='such as "p53 >= 110" or "A + 2 * B < 5", in molecules')
    when = command.add_mutually_exclusive_group(required=True).add_argument
    when("--horizon", type=float, help="by when, in the file's unit of time")
    when("--long-run", action="store_true", help="the share of time for which the event holds")
    add("--after", type=float, default=0.0, help="count the event only from this time on")
    add("--set", type=_change, action="append", default=[], metavar="ID=VALUE", help="repeatable")
    add("--convention", choices=CONVENTIONS, help="what amounts mean (as the file shows)")
    add("--rel-error", type=float, help="add runs until the relative error is this small")
    add("--checkpoint", metavar="FILE", help="the same command resumes from it")
    add("--max-steps", type=float, help="a path of so many jumps is a fault (1e6)")
    add("--dt", type=float, help="a time over which rates that change are smooth (found)")
    add("--json", action="store_true", help="print one JSON object")
    switch = argparse.BooleanOptionalAction
    add("--progress", action=switch, help="show a bar (on a terminal)")
    add("--cache", action=switch, default=True, help="keep compiled programs on disk (yes)")


def _as_json(result: Result | LongRun) -> str:
    record = {
        "p": finite(result.p),
        "log_p": finite(result.log_p),
        "interval": [finite(x) for x in result.interval()],
        "rel_error": finite(result.rel_error),
        "reliable": bool(result.reliable),
    }
    own: dict[str, object]
    if isinstance(result, LongRun):
        names = ("frequency", "frequency_error", "duration", "duration_error")
        own = {name: finite(getattr(result, name)) for name in names}
        own["modes"] = [
            mode._asdict() for mode in jax.tree.map(lambda x: np.asarray(x).tolist(), result.modes)
        ]
    else:
        own = {"status": Status(int(result.status)).name, "replicas": result.replicas}
    return json.dumps({**record, **own, "cost": int(result.cost), "warning": result.warning})


def _question(args: argparse.Namespace) -> str:
    if args.long_run:
        return f"The share of time for which {args.event}, in the long run"
    when = f"from time {args.after:g} to" if args.after else "by time"
    return f"P[{args.event} {when} {args.horizon:g}]"


def run(args: argparse.Namespace) -> None:
    started = time.monotonic()
    if args.long_run and (args.after or args.rel_error is not None or args.dt is not None):
        raise ValueError(
            "--after, --dt and --rel-error go with --horizon. For a smaller error in the long run, "
            "raise -n."
        )
    if args.cache:
        cache.keep_programs()
    network = read_sbml(sys.stdin.buffer if args.file == "-" else args.file, args.convention)
    options = {name: getattr(args, name) for name in ("horizon", "after", "max_steps", "dt")}
    problem = args.event.on(network.with_values(dict(args.set)), **options)
    if not args.json:
        print(f"{_question(args)}\n", flush=True)
    ask: Function = long_run if args.long_run else partial(estimate, rel_error=args.rel_error)
    result = ask(
        jax.random.key(args.seed),
        problem,
        WeightedEnsemble(args.n),
        checkpoint=args.checkpoint,
        progress=sys.stderr.isatty() if args.progress is None else args.progress,
    )
    if args.json:
        print(_as_json(result))
    else:
        print(result)
        print(f"{'time':<16}{time.monotonic() - started:.1f} s, with compilation")
