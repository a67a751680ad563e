"""Times as users write them, and the axis or plane on which an outcome lies."""
