"""Derivatives of a probability, estimated from the run that gives the probability itself."""
