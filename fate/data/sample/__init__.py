"""Joins covariates and curves by subject. After this stage there are only clean arrays."""
