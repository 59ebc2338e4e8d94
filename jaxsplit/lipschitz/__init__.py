"""Bounds from few calls to a Lipschitz score (Bernard, Cohen, Guyader and Malrieu, "Recursive
estimation of a failure probability for a Lipschitz function")."""
