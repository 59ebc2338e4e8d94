"""Checks that follow a run, for what the run itself cannot see."""
