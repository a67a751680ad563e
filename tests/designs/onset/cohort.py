"""A cohort in which a low outcome brings the start on. The effect is -0.2 (e + 1)."""

import numpy as np
import pandas as pd
from scipy.special import expit

LONG = {"id": "id", "time": "wave"}
LAST, TRENDS = "Y ~ onset(A) | baseline(Y) + x", "change(Y) ~ onset(A) | x"


def cohort(n=300, waves=5, *, gaps=False, level=-2.0):
    rng = np.random.default_rng(0)
    x, y, start = rng.normal(size=n), rng.normal(size=(n, waves)), np.full(n, waves)
    for wave in range(1, waves):
        starts = rng.random(n) < expit(level + 0.4 * x - 0.6 * y[:, wave - 1])
        start = np.where(starts, np.minimum(start, wave), start)
        y[:, wave] = 0.6 * y[:, wave - 1] - 0.3 * x + np.sin(wave) + 0.8 * y[:, wave]
    since = np.arange(waves) - start[:, None]
    y -= 0.2 * (since + 1) * (since >= 0)
    if gaps:
        leaves = rng.random((n, waves - 1)) < expit(-2.5 - 0.5 * y[:, :-1])
        y[:, 1:][(leaves.cumsum(axis=1) > 0) | (rng.random(leaves.shape) < 0.05)] = np.nan
    people = pd.DataFrame({"id": range(n), "x": x, "g": rng.choice(["a", "b"], n)})
    people["start"] = np.where(start < waves, start, np.nan)
    table = people.merge(pd.DataFrame({"wave": range(waves)}), how="cross")
    return table.assign(A=(since >= 0).ravel() * 1, Y=y.ravel()).dropna(subset="Y")


def wide(table):
    """The starts, with the number of waves for none; the outcomes; and x."""
    y, people = table.pivot(index="id", columns="wave", values="Y"), table.groupby("id").first()
    return people.start.fillna(y.shape[1]).to_numpy(int), y.to_numpy(), people.x.to_numpy()
