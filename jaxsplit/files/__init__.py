"""Results and checkpoints on disk, and what they were made from."""
