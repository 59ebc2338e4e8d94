"""Probabilities too small for plain Monte Carlo, by multilevel splitting in JAX.

A problem says what is asked, a method says how, and `estimate` runs one on the other. The names
in `__all__`, and in that of each module listed there, are the public interface.
"""

from . import inputs, kernels, models, placement, plot
from ._version import __version__
from .base.status import ReliabilityWarning, SimulationError, Status
from .counting.counts import Count, count
from .counting.dimacs import read_dimacs
from .counting.formula import Formula
from .design.points import DesignPoints, design_points
from .ensemble import WeightedEnsemble
from .files.archive import FileError
from .files.storage import load, save
from .host.box import blackbox
from .kriging import AdaptiveKriging
from .lipschitz.bounds import Bounds, lipschitz_bounds
from .processes.chain import MarkovChain
from .processes.diffusion import Diffusion
from .processes.jumps.process import JumpProcess
from .processes.problems import Exceedance, FirstPassage
from .results.result import Result
from .results.sweep_result import Sweep
from .run.estimating import estimate
from .run.quantiles import Quantile, quantile
from .run.reactive import reactive_paths
from .run.sensitivities import sensitivity
from .run.sweeps import sweep
from .sbml.network import Network
from .sbml.reading import read_sbml
from .splitting.ams import AMS
from .splitting.fixed_levels import Branching, FixedEffort
from .splitting.importance_sampling import ImportanceSampling
from .splitting.last_particle import LastParticle
from .splitting.monte_carlo import MonteCarlo
from .splitting.subset import SubsetSimulation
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
