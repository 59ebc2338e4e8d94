"""Speed, scaling and calibration. `python -m benchmarks` writes docs/benchmarks.md."""
