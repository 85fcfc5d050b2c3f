"""Mixtures of estimators."""

from .estimator import CountEnsemble, for_series

__all__ = ["CountEnsemble", "for_series"]
