"""Continuous treatments."""
