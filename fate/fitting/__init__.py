"""Fits the outcome, propensity and drop-out models, once or in folds, and checks them."""
