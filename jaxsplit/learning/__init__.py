"""Learning a guide over the whole state, from trial paths that the guide itself steers."""
