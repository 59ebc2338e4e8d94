"""The weighted ensemble: the method, its pilot, the guide that this finds, and its population."""

from .method import WeightedEnsemble

__all__ = ["WeightedEnsemble"]
