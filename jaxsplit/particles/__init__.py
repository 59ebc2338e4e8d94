"""Particles: what every splitting method needs of a problem."""
