"""Automatic choice of a model."""

from .estimator import AutoINGARCH

__all__ = ["AutoINGARCH"]
