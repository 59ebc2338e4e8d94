"""From finished replicas to figures, in NumPy or inside a trace."""
