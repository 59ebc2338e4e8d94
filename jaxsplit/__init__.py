"""Probabilities too small for plain Monte Carlo, by multilevel splitting in JAX.

A problem says what is asked, a method says how, and `estimate` runs one on the other. The names
in `__all__`, and in that of each module listed there, are the public interface.
"""

from . import inputs, kernels, models, placement, plot
from ._version import __version__
from .core.status import ReliabilityWarning, SimulationError, Status
from .counting.counts import Count, count
from .counting.dimacs import read_dimacs
from .counting.formula import Formula
from .design.points import DesignPoints, design_points
from .files.archive import FileError
from .files.storage import load, save
from .host.box import blackbox
from .kriging import AdaptiveKriging
from .lipschitz.bounds import Bounds, lipschitz_bounds
from .methods.ams import AMS
from .methods.fixed_levels import Branching, FixedEffort
from .methods.importance_sampling import ImportanceSampling
from .methods.last_particle import LastParticle
from .methods.monte_carlo import MonteCarlo
from .methods.subset import SubsetSimulation
from .methods.weighted_ensemble import WeightedEnsemble
from .networks.network import Network
from .networks.sbml import read_sbml
from .problems.kinds import Exceedance, FirstPassage
from .processes.chain import MarkovChain
from .processes.diffusion import Diffusion
from .processes.jumps.process import JumpProcess
from .results.result import Result
from .results.sweep_result import Sweep
from .run.estimating import estimate
from .run.quantiles import Quantile, quantile
from .run.reactive import reactive_paths
from .run.sensitivities import sensitivity
from .run.sweeps import sweep
from .times.long_runs import LongRun, long_run
from .times.passage_times import PassageTime, passage_time

__all__ = [
    "AMS",
    "AdaptiveKriging",
    "Bounds",
    "Branching",
    "Count",
    "DesignPoints",
    "Diffusion",
    "Exceedance",
    "FileError",
    "FirstPassage",
    "FixedEffort",
    "Formula",
    "ImportanceSampling",
    "JumpProcess",
    "LastParticle",
    "LongRun",
    "MarkovChain",
    "MonteCarlo",
    "Network",
    "PassageTime",
    "Quantile",
    "ReliabilityWarning",
    "Result",
    "SimulationError",
    "Status",
    "SubsetSimulation",
    "Sweep",
    "WeightedEnsemble",
    "__version__",
    "blackbox",
    "count",
    "design_points",
    "estimate",
    "inputs",
    "kernels",
    "lipschitz_bounds",
    "load",
    "long_run",
    "models",
    "passage_time",
    "placement",
    "plot",
    "quantile",
    "reactive_paths",
    "read_dimacs",
    "read_sbml",
    "save",
    "sensitivity",
    "sweep",
]
