"""These Markov chains move between models of different dimension, and so weigh the models."""

from .models import BirthAndDeath, Jump, Model
from .result import JumpRun
from .sampling import sample

__all__ = ["BirthAndDeath", "Jump", "JumpRun", "Model", "sample"]
