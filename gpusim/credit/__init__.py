"""A credit portfolio's loss comes from obligors that default together through latent factors."""

from .fourier import LossDistribution, loss_distribution
from .portfolio import Portfolio, expected_shortfall, tail_probability, value_at_risk

__all__ = [
    "LossDistribution",
    "Portfolio",
    "expected_shortfall",
    "loss_distribution",
    "tail_probability",
    "value_at_risk",
]
