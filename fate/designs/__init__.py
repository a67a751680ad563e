"""The estimating equations: one file for each kind of study."""
