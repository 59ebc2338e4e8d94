"""What a method is: its state, its record of levels, and its binding to a problem."""
