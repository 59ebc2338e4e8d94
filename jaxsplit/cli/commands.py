"""The commands, their arguments, and how they end."""

import argparse
import json
import os
import sys
import time
import warnings
from collections.abc import Sequence

import jax

from .. import models
from .._version import __version__
from ..base import platforms
from ..base.status import ReliabilityWarning, SimulationError
from ..counting.counts import Count, count
from ..counting.dimacs import read_dimacs
from ..models.timing import time_platforms
from ..run.estimating import estimate
from ..splitting.ams import AMS
from . import cache, networks
from .values import finite, whole


def _usual_replicas() -> int:
    """One for each device; or on a CPU, where threads run them, for each core."""
    devices = jax.device_count()
    return platforms.cores() if devices == 1 and platforms.platform() == "cpu" else devices


def _demo(args: argparse.Namespace) -> None:
    model = models.drifted_brownian(12.0, monitor="continuous")
    assert model.p is not None
    print("P[Brownian motion with drift -1, from 1, reaches 12 before 0]\n", flush=True)
    started = time.monotonic()
    replicas = args.replicas or _usual_replicas()
    result = estimate(jax.random.key(args.seed), model.problem, AMS(args.n), replicas=replicas)
    # A plain path lasts start / |drift| = 1 on average, which is 100 steps.
    plain = 100 / (model.p * result.rel_error**2)
    print(result)
    print(f"{'time':<16}{time.monotonic() - started:.1f} s, with compilation")
    print(f"{'exact p':<16}{model.p:.3e}")
    if plain:
        print(
            f"\nPlain Monte Carlo would need {plain:.1e} steps for the same error: "
            f"{plain / result.cost:,.0f} times as many."
        )


def _bench(args: argparse.Namespace) -> None:
    print(f"jaxsplit {__version__}, JAX {jax.__version__}, n = {args.n:,}\n")
    print("| Device | Problem | First run, s | Next run, s | Estimate / truth | Check |")
    print("|---" * 6 + "|", flush=True)
    timings = []
    for row in time_platforms(args.seed, args.n):
        timings.append(row)
        print(
            f"| {row.device} | {row.problem} | {row.first_seconds:.1f} | {row.seconds:.3f} | "
            f"{row.ratio:.2f} +- {row.rel_error:.2f} | {'ok' if row.right else 'WRONG'} |",
            flush=True,
        )
    if len({row.device for row in timings}) == 1:
        print("\nJAX sees one platform here. For a GPU, install JAX with its CUDA extra.")
    if not all(row.right for row in timings):
        raise SimulationError("An estimate lies more than four standard errors from its answer.")


def _as_json(answer: Count) -> str:
    record = {
        "status": "found" if len(answer.solutions) else "none found",
        "count": finite(answer.count),
        "log_count": finite(answer.log_count),
        "interval": [finite(x) for x in answer.interval()],
        "log_interval": [finite(x) for x in answer.log_interval()],
        "reliable": answer.reliable,
        "solutions": len(answer.solutions),
        "replicas": answer.result.replicas if answer.result else 0,
        "cost": answer.cost,
        "warning": answer.warning,
        "note": answer.note,
    }
    return json.dumps(record)


def _count(args: argparse.Namespace) -> None:
    answer = count(
        jax.random.key(args.seed),
        read_dimacs(sys.stdin.buffer if args.file == "-" else args.file),
        args.n,
        sweeps=args.sweeps,
        max_tries=args.max_tries,
        replicas=args.replicas or _usual_replicas(),
    )
    print(_as_json(answer) if args.json else answer)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("jaxsplit", description="Rare events by multilevel splitting.")
    parser.add_argument("--version", action="version", version=f"jaxsplit {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="estimate 2.412e-10, beside the exact value")
    estimator = commands.add_parser("estimate", help="estimate a probability in an SBML model")
    networks.add_arguments(estimator)
    counter = commands.add_parser("count", help="estimate the solutions of a DIMACS CNF formula")
    counter.add_argument("file", help="plain, gzip, xz or bzip2; - for standard input")
    counter.add_argument("--json", action="store_true", help="print one JSON object")
    counter.add_argument("--sweeps", type=whole(1), default=3, help="Gibbs sweeps a move (3)")
    counter.add_argument(
        "--max-tries", type=whole(10), default=3000, help="moves a walk on one level (3000)"
    )
    bench = commands.add_parser("bench", help="time a few problems on each platform present")
    for command in (demo, counter):
        command.add_argument("--replicas", type=whole(1), help="independent runs (one a core)")
    for command, action, n in (
        (demo, _demo, 10_000),
        (estimator, networks.run, 10_000),
        (counter, _count, 1000),
        (bench, _bench, 10_000),
    ):
        command.add_argument("--seed", type=whole(0), default=0, help="of the random key (0)")
        command.add_argument("-n", "--n", type=whole(3), default=n, help=f"particles ({n})")
        command.set_defaults(action=action)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.drop_damaged(str(message)):
        print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 after an error, 130 after Ctrl-C."""
    args = _parser().parse_args(argv)
    # JAX would take three quarters of a GPU's memory, and a run needs megabytes.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The result shows it.
        warnings.showwarning = _show_warning
        try:
            args.action(args)
        except (ValueError, OSError, ImportError, SimulationError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
