"""Black boxes: the user's host code, called from a compiled program on the user's own thread."""
