"""Credit portfolios: the loss from obligors that default together through latent factors."""

from .fourier import LossDistribution, loss_distribution
from .measures import expected_shortfall, tail_probability, value_at_risk
from .portfolio import Portfolio

__all__ = [
    "LossDistribution",
    "Portfolio",
    "expected_shortfall",
    "loss_distribution",
    "tail_probability",
    "value_at_risk",
]
