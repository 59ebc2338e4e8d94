"""The section of the benchmark page, from whatever cases have ended so far."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

from ..tools import say, table
from . import cases, checks, timings
from .cases import CAPTURED, CUDA, DEFAULT, ONE_CORE, PLAIN_JAX, Case

Results = dict[Case, dict[str, Any]]
_INTERFACES = ("plain", "jit of vmap", "jit of grad", CAPTURED)


def _status(results: Results, case: Case) -> str:
    return results.get(case, {}).get("status", "")


def _later(results: Results, case: Case) -> float | str:
    """The seconds of a later answer, or why there are none."""
    return results.get(case, {}).get("later", _status(results, case))


def _ratio(a: float | str, b: float | str) -> float | str:
    return "" if isinstance(a, str) or isinstance(b, str) else a / b


def _times(results: Results) -> Iterator[list[Any]]:
    sizes = sorted({case.n for case in results if case.n is not None})
    for work in timings.WORK:
        for n in (n for n in sizes if any((x.work, x.n) == (work, n) for x in results)):
            ours = results.get(Case(work, DEFAULT, n), {})
            first = ours["compiling"] + ours["first_run"] if "first_run" in ours else ""
            ways = DEFAULT, CAPTURED, ONE_CORE, PLAIN_JAX, CUDA
            later, captured, *peers = (_later(results, Case(work, how, n)) for how in ways)
            speeds = (x if isinstance(x, str) else _ratio(x, later) for x in peers)
            yield [work, f"{n:,}", first, later, captured, *speeds]


def _settings(results: Results) -> Iterator[list[Any]]:
    for work, ways in cases.IN_DOUBT.items():
        for case in (x for how in ways for x in results if (x.work, x.how) == (work, how)):
            later = _later(results, case)
            usual = _later(results, case._replace(how=DEFAULT))
            yield [work, f"{case.n:,}", case.how, later, _ratio(usual, later)]


def section(results: Results, rehearsal: bool) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        if rehearsal:
            say("**A rehearsal on a CPU, at tiny sizes. Nothing here is a GPU's time.**")
        say("""`.ci/gpu` writes this section. Each check holds an answer against the known one, and
        requires that a key repeats. Every answer that is timed is checked too.""")
        rows = (
            [x, *(_status(results, Case(x, how)) for how in _INTERFACES)] for x in checks.METHODS
        )
        table("Method | Plain | `jit` of `vmap` | `jit` of `grad` | Loops captured", rows)
        others = (f"{x}, {_status(results, Case(x, 'plain')) or 'not run'}" for x in checks.OTHERS)
        say(f"Other checks: {'; '.join(others)}.")
        say("""AMS and the ensemble take Brownian motion to 12. Gillespie is `MonteCarlo` on
        `gene_expression(20)`, and the ensemble that learns has `gene_expression()`. Subset
        simulation has 10 inputs and the last particle 2, both at 1e-9. The 100 replicas share n.
        Cases compile side by side, which a first answer includes, and are timed one at a time.
        A speed is a peer's seconds over those of our later answer. The peers are jaxsplit on one
        core, a `vmap` of a `while_loop`, and CUDA C with one path a thread.""")
        header = "Work | n | First, s | Later, s | Loops captured, s"
        speeds = "Speed / one core's | Speed / plain JAX's | Speed / CUDA C's"
        table(f"{header} | {speeds}", _times(results))
        table("Work | n | Setting | Later, s | Speed / the default's", _settings(results))
    return text.getvalue()
