"""What can be asked: problems and processes."""
