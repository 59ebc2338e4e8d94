"""Importance sampling: the method, its proposal, and how that is fitted to failures."""

from .method import ImportanceSampling

__all__ = ["ImportanceSampling"]
