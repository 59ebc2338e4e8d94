"""Work on whole populations at once: selecting, sorting, resampling, and pools of lanes."""
