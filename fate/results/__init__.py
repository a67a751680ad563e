"""The objects that users hold. They check their arguments, and hand the work on."""
