"""The parts of the weighted ensemble: its pilot, the guide that this finds, and its population."""
