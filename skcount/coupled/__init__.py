"""Series that infect each other."""

from .arguments import Part, Weights
from .estimator import CoupledINGARCH

__all__ = ["CoupledINGARCH", "Part", "Weights"]
