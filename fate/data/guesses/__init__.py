"""The guesses that only ever warn. They run once the input is read, and change no number."""
