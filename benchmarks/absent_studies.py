"""Cohorts in which one region is absent from some waves. Its effect is like the others'."""

from functools import partial

import numpy as np
import pandas as pd
from designs import Study
from scipy.special import expit


def region_absent(rng, waves, absent, *, arms=(0, 1), n=400, irregular=False, **options):
    """The third of three regions lies two SDs higher, and rises faster. A tenth skip each wave."""
    t, region = np.linspace(0, 1, waves), rng.integers(3, size=n)
    x = rng.normal(size=n) + 0.5 * (region == 2)
    a = rng.binomial(1, expit(0.5 * x - 0.2))
    times = t + irregular * rng.uniform(-0.5, 0.5, (n, waves)) / (waves - 1)
    y = (
        (region == 2)[:, None] * (2 + times)
        + x[:, None] * (0.5 + times)
        + a[:, None] * (0.5 + times)
    )
    y += 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, waves))
    seen = rng.random((n, waves)) > 0.1
    seen[np.ix_((region == 2) & np.isin(a, arms), absent)] = False
    subject = np.nonzero(seen)[0]
    people = pd.DataFrame({"id": range(n), "A": a, "x": x, "region": region})
    visits = pd.DataFrame({"id": subject, "t": times[seen], "Y": y[seen]})
    options |= {"id": "id", "time": "t"} | ({"grid": t} if irregular else {})
    return Study(
        "Y ~ A | x + C(region)", people, visits, lambda index: 0.5 + index["time"], options
    )


def _design(waves, absent, **options):
    return partial(region_absent, waves=waves, absent=list(absent), **options)


_FEW = {"No wave": [], "The first wave": [0], "A middle wave": [2], "The last wave": [4]}
DESIGNS = {
    **{f"{name} of 5": _design(5, absent) for name, absent in _FEW.items()},
    **{
        f"{name} of 5, in one arm": _design(5, absent, arms=[1])
        for name, absent in _FEW.items()
        if absent
    },
    "A middle wave of 5, in one arm, n = 100": _design(5, [2], arms=[1], n=100),
    "The last 2 waves of 5": _design(5, [3, 4]),
    "No wave of 24": _design(24, []),
    "A middle wave of 24, in one arm": _design(24, [12], arms=[1]),
    "The first 8 waves of 24, in one arm": _design(24, range(8), arms=[1]),
    "The last 12 waves of 24": _design(24, range(12, 24)),
    "The last 12 waves of 24, in one arm": _design(24, range(12, 24), arms=[1]),
    "None of 8 irregular visits": _design(8, [], irregular=True),
    "The last 3 of 8 irregular visits": _design(8, [5, 6, 7], irregular=True),
    "The first 3 of 8 irregular visits, in one arm": _design(
        8, [0, 1, 2], arms=[1], irregular=True
    ),
}
