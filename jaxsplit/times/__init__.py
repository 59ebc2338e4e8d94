"""Mean first-passage times and long-run shares, from the cycles of each metastable mode."""
