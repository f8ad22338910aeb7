"""This is a laboratory of classical random number generators, and of tests for them.

Nothing here changes the numbers that gpusim's own methods draw.
"""

from .congruential import LinearCongruential, QuadraticCongruential, SpectralTest
from .empirical import RandomnessTest, kolmogorov_smirnov, monkey, serial
from .families import Combined, LaggedFibonacci, MersenneTwister, MultiplyWithCarry, ShiftRegister
from .generator import EngineStreams, Generator

__all__ = [
    "Combined",
    "EngineStreams",
    "Generator",
    "LaggedFibonacci",
    "LinearCongruential",
    "MersenneTwister",
    "MultiplyWithCarry",
    "QuadraticCongruential",
    "RandomnessTest",
    "ShiftRegister",
    "SpectralTest",
    "kolmogorov_smirnov",
    "monkey",
    "serial",
]
