"""All that the three kinds of model share. ``protocols`` says what a model is.

Tools reach it through ``fitted.FittedModel``.
"""
