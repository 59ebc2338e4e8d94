"""What can be asked: problems, processes and black boxes."""
