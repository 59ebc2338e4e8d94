"""Ready problems, with their probabilities where those are known.

>>> import jaxsplit as js
>>> f"{js.models.drifted_brownian(12.0, monitor='continuous').p:.4g}"
'2.412e-10'
"""

from .chains import queue_overflow, self_avoiding_walk, tandem_queue
from .diffusions import double_well, double_well_potential, drifted_brownian, ornstein_uhlenbeck
from .jumps import GENE_SBML, gene_expression, repairable_system
from .model import Model
from .reliability import (
    four_branch,
    linear,
    lipschitz_example,
    rp8,
    rp25,
    rp31,
    rp53,
    rp77,
    rp110,
    rp111,
)

__all__ = [
    "GENE_SBML",
    "Model",
    "double_well",
    "double_well_potential",
    "drifted_brownian",
    "four_branch",
    "gene_expression",
    "linear",
    "lipschitz_example",
    "ornstein_uhlenbeck",
    "queue_overflow",
    "repairable_system",
    "rp8",
    "rp25",
    "rp31",
    "rp53",
    "rp77",
    "rp110",
    "rp111",
    "self_avoiding_walk",
    "tandem_queue",
]
