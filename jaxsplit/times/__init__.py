"""Mean first-passage times, from cycles."""
