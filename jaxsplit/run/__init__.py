"""Running a method on a problem: as one program, or from the host a few steps at a time."""
