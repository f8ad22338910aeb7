"""The bootstrap gives the bias, the error and confidence intervals of any statistic."""

from .resampling import resample
from .result import BootstrapEstimate

__all__ = ["BootstrapEstimate", "resample"]
