"""All that the three kinds of model share. ``fit`` says what a model is.

Tools reach it through ``fitted.FittedModel``.
"""
