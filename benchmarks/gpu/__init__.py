"""What `.ci/gpu` runs: every method checked on a GPU, and then timed beside its peers."""
