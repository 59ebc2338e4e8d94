"""Figures. Each function draws on `ax`, or on new axes, and returns the axes.

They need matplotlib: install the extra, `jaxsplit[plot]`.
"""

from .placements import placement, thresholds, variance_shares
from .runs import curve, guide, levels, paths, samples, simulation, tail
from .studies import boundary, bounds, convergence, design_points, tree

__all__ = [
    "boundary",
    "bounds",
    "convergence",
    "curve",
    "design_points",
    "guide",
    "levels",
    "paths",
    "placement",
    "samples",
    "simulation",
    "tail",
    "thresholds",
    "tree",
    "variance_shares",
]
