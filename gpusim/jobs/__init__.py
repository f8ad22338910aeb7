"""Job files and their results folders lie behind `gpusim run`. This package is private."""

from .folder import Case, load_folder

__all__ = ["Case", "load_folder"]
