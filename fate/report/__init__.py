"""Text, HTML, LaTeX and plots of joint estimates."""
