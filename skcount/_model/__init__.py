"""The model layer: designs, fitted state, and all that is computed from a fitted model.

Tools reach it through ``fitted.FittedModel``.
"""
