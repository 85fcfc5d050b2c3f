"""All that the kinds of model share. ``protocols`` says what a model is.

Tools reach a model through ``fitted_model.FittedModel``.
"""
