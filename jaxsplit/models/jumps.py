"""Reaction networks and repairable systems."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..base import checks
from ..base.types import Floats, Real
from ..processes.jumps.process import JumpProcess
from ..processes.problems import FirstPassage
from .model import Model

GENE_SBML = Path(__file__).with_name("gene.xml")
"""The network of `gene_expression`, as an SBML file."""


def _chance_by(generator: Floats, start: int, horizon: float) -> float:
    """The chance of being in the last state, which absorbs.

    Every term is positive, so a tiny answer keeps
    its digits, which `scipy.linalg.expm` does not promise."""
    fastest = generator.sum(1).max() * horizon
    log2_refresh = max(int(np.ceil(np.log2(fastest))), 0) + 4
    jumps = (generator * horizon + np.diag(fastest - generator.sum(1) * horizon)) / 2**log2_refresh
    chances = term = np.eye(len(jumps))
    for order in range(1, 16):
        term = term @ jumps / order
        chances = chances + term
    for _ in range(log2_refresh):
        chances /= chances.sum(1, keepdims=True)
        chances = chances @ chances
    return float(chances[start, -1])


def _repair_rates(units: int, failure: Real, repair: Real, down: Array) -> list[Real]:
    return [failure * (units - down), jnp.where(down > 0, repair, 0)]


def repairable_system(
    units: int = 4, *, failure: Real = 1e-4, repair: Real = 1.0, horizon: float | None = 1000.0
) -> Model:
    """All the units of a system are down at once. The state is the number that are down.

    Args:
        units: How many there are.
        failure: The rate at which each fails.
        repair: The rate of repairs, which are made one at a time.
        horizon: The length of the mission. None is for `js.passage_time`.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.repairable_system().p:.3g}")
        2.39e-12
    """
    units = checks.integer("units", units, most=200)
    failure, repair = (
        checks.scalar(*x, checks.positives) for x in (("failure", failure), ("repair", repair))
    )
    process = JumpProcess(Partial(_repair_rates, units, failure, repair), [1, -1])
    problem = FirstPassage(process, 0, lambda down: down, units, horizon=horizon)
    if horizon is None or checks.is_traced(problem):
        return Model(problem)
    generator = np.diag(failure * np.arange(units, 0, -1), 1)
    generator += np.diag(np.append(np.full(units - 1, repair), 0), -1)
    return Model(problem, _chance_by(generator, 0, horizon))


def _expression_rates(constants: tuple[Real, ...], x: dict[str, Array]) -> list[Real]:
    transcription, mrna_decay, translation, protein_decay = constants
    mrna = x["mrna"]
    protein = x["protein"]
    return [transcription, mrna_decay * mrna, translation * mrna, protein_decay * protein]


def gene_expression(
    threshold: int = 32,
    *,
    rates: tuple[Real, ...] = (10.0, 5.0, 2.0, 0.5),
    horizon: float | None = 10.0,
) -> Model:
    """A gene's protein reaches some number of molecules, from 2 of mRNA and 8 of protein.

    The state is a dict of `"mrna"` and `"protein"`.

    Args:
        threshold: The number of protein molecules.
        rates: Those of transcription, mRNA decay, translation and protein decay.
        horizon: The time allowed. None is for `js.passage_time`.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.gene_expression().p:.3g}")
        9.43e-06
    """
    if np.shape(checks.positives("rates", rates)) != (4,):
        raise ValueError(f"`rates` must be four numbers, not {rates}.")
    jumps = [{"mrna": 1}, {"mrna": -1}, {"protein": 1}, {"protein": -1}]
    process = JumpProcess(Partial(_expression_rates, tuple(1.0 * rate for rate in rates)), jumps)
    start = {"mrna": 2, "protein": 8}
    problem = FirstPassage(process, start, lambda x: x["protein"], threshold, horizon=horizon)
    usual = not checks.is_traced(problem) and (threshold, *rates, horizon) == (
        32,
        10,
        5,
        2,
        0.5,
        10,
    )
    return Model(problem, 9.428494e-6 if usual else None)  # From the master equation.
