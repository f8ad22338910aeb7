"""Mixtures of normal or Poisson distributions are fitted by EM, from many starts at once."""

from .fitting import MixtureFit, NormalMixtureFit, fit_normal, fit_poisson

__all__ = ["MixtureFit", "NormalMixtureFit", "fit_normal", "fit_poisson"]
