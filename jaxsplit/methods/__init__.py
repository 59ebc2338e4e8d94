"""The estimators, one file each. Each is written once, against `particles.protocol`."""
