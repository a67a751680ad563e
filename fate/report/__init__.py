"""Text, HTML, LaTeX and plots of a stack of curves."""
