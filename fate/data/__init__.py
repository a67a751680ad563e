"""From the user's tables and curves to clean arrays, matched by subject."""
