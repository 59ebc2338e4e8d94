"""Jump processes in continuous time."""
