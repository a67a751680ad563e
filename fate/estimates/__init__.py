"""Estimated curves with their times, subjects and description, and arithmetic on them."""
