"""The parts of importance sampling: its proposal, and how that is fitted to failures."""
