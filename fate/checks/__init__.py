"""The checks of a fit. Each has its numbers, its report and its plot in one module."""
