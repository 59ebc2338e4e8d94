"""Markov processes: as users describe them, and as the dynamics that they are traced into."""
