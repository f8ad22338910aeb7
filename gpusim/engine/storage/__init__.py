"""Checkpoints and results on disk."""

from .checkpoint import load, status
from .files import CheckpointError, locked, write_whole

__all__ = ["CheckpointError", "load", "locked", "status", "write_whole"]
