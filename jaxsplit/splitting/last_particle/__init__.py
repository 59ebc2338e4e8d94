"""The last-particle algorithm: the method, its rounds of walks, and Walter's estimators."""

from .method import LastParticle

__all__ = ["LastParticle"]
