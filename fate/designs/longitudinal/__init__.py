"""Visits with drop-out."""
