"""How a system most likely fails, and which inputs matter."""
