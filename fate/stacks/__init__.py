"""Labels on numbers: estimated curves with their times, subjects and description."""
