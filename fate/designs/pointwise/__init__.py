"""Curves on a shared grid."""
