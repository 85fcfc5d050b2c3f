"""Mixtures of estimators."""

from .estimator import CountEnsemble

__all__ = ["CountEnsemble"]
