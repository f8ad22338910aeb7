"""Checkpoints keep a run's work and its result on disk."""
