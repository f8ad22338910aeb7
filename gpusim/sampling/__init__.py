"""These methods draw independently from a density that is known only up to a constant."""

from .adaptive import adaptive_rejection
from .rejection import AcceptedSamples, accept_reject
from .resampling import ResampledSamples, importance_resample

__all__ = [
    "AcceptedSamples",
    "ResampledSamples",
    "accept_reject",
    "adaptive_rejection",
    "importance_resample",
]
