"""Paths and points as particles, the loop over their stages, and one file or folder a method."""
