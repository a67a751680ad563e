"""Folds, the propensity and the probability of being observed, which the designs share."""
