"""The README's analysis: what bad weather does to a day of bike rentals."""

from fate import fate
from fate.datasets import load_bike

days, rentals = load_bike()
formula = "rentals ~ bad_weather | C(season) + temp + workingday"
fit = fate(formula, data=days, curves=rentals, serial="date")
print(fit.summary())
fit.plot().figure.savefig("bike.png", dpi=100)
print("\nThe plot is in bike.png.")
