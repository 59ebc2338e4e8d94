"""The benchmark page, and its sections."""

import re
from pathlib import Path

from .summary import summary

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
SECTIONS = {
    "waiting": "First answers and sweeps",
    "paths": "Speed on paths",
    "ensemble": "The weighted ensemble",
    "guides": "Learned guides",
    "additions": "Parts of the learner",
    "inertia": "Scores with no noise of their own",
    "jumps": "Jump processes and mean times",
    "networks": "SBML files and large networks",
    "batches": "Batches on a CPU",
    "gpu": "GPU times",
    "launches": "GPU launches",
    "graphs": "GPU graphs",
    "subset": "Subset simulation beside OpenTURNS",
    "importance": "Importance sampling",
    "kriging": "Adaptive Kriging",
    "curves": "Curves and the long run",
    "trust": "Models drawn at random",
    "slow_modes": "Slow modes",
    "calibration": "Calibration",
    "owners": "Models as their owners write them",
    "walks": "The last particle",
    "counting": "Counting",
    "placement": "Threshold placement",
    "lipschitz": "Lipschitz bounds",
    "gradients": "Gradients",
    "long_runs": "Cores and long runs",
}
METHOD = """\
`pip install ".[bench]" && python -m benchmarks` writes this page, in a little over an hour. That
installs the newest JAX, which needs Python 3.12. It also needs Linux, two cores and a C compiler.
Name a section to redo it alone. `launches` and `graphs` run only by name, in an environment with
the `launches` extra, which holds XLA's compiler for GPUs.

jaxsplit runs in JAX's default float32, but for Kriging and Lipschitz bounds, which use NumPy's
float64. Two sections run at a time, each pinned to one core unless it says otherwise. Times leave
out compilation, but for first answers; contenders run in one process, and the median counts. Each
section names its machine, since ratios of times differ between processors. Relative MSE is the mean
of (estimate / truth - 1)^2, and ± gives one standard error. Only
[GPU times](#gpu-times) may come from a GPU.
"""


def with_section(name: str, report: str) -> str:
    """The page, with one section replaced."""
    _, *parts = re.split(r"^## (.*)\n", PAGE.read_text() if PAGE.exists() else "", flags=re.M)
    reports = dict(zip(parts[::2], parts[1::2], strict=True))
    reports[SECTIONS[name]] = report
    body = (f"## {x}\n\n{reports[x].strip()}\n" for x in SECTIONS.values() if x in reports)
    return "\n".join(["# Benchmarks\n", f"{summary(reports)}\n", METHOD, *body])
