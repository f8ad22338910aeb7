"""All the cases, in the order of the page."""

from . import (
    chains,
    derivatives,
    fits,
    lattices,
    markov,
    means,
    paths,
    several_modes,
    simulators,
    tails,
)

SECTIONS = [
    means.EXPECTATIONS,
    means.INTEGRALS,
    means.DENSITIES,
    tails.TAILS,
    simulators.SIMULATORS,
    tails.CREDIT,
    paths.PATHS,
    derivatives.DERIVATIVES,
    chains.MCMC,
    chains.DIAGNOSTICS,
    several_modes.TEMPERING,
    several_modes.JUMPS,
    lattices.ISING,
    markov.FINITE,
    fits.BOOTSTRAP,
    fits.MIXTURES,
]
