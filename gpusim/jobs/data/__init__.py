"""This package reads numbers from files, as people save them."""

from .files import ArrayFile
from .table import DataTable, Dialect

__all__ = ["ArrayFile", "DataTable", "Dialect"]
