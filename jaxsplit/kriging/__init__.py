"""Adaptive Kriging: a surrogate proposes, and the model checks."""

from .method import AdaptiveKriging

__all__ = ["AdaptiveKriging"]
