"""Pytree records, argument checks, tracing, statuses and special functions."""
