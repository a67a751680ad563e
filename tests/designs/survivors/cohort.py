"""A cohort in which a low outcome brings on death and drop-out, and perhaps a late start."""

import numpy as np
import pandas as pd
from scipy.special import expit

LONG = {"id": "id", "time": "wave", "death": "died"}


def cohort(n=300, waves=4, *, gaps=False, arms=2, late=False):
    rng = np.random.default_rng(0)
    x, y, alive = rng.normal(size=n), rng.normal(size=(n, waves)), np.ones((n, waves), bool)
    arm = (np.outer(0.5 * x, [0, 1, -1][:arms]) + rng.gumbel(size=(n, arms))).argmax(axis=1)
    treated = np.tile(0 * arm[:, None] if late else arm[:, None], waves)
    for wave in range(1, waves):
        last = y[:, wave - 1]
        alive[:, wave] = alive[:, wave - 1] & (rng.random(n) > expit(-2.3 + 0.3 * x - 0.8 * last))
        if late:
            starts = alive[:, wave] & (rng.random(n) < expit(-1.6 + 0.4 * x - 0.5 * last))
            treated[:, wave] = treated[:, wave - 1] | starts
        y[:, wave] = 0.7 * last - 0.2 * x - 0.3 * treated[:, wave] + 0.7 * y[:, wave]
    seen = alive.copy()
    if gaps:
        leaves = rng.random((n, waves - 1)) < expit(-2.2 - 0.5 * y[:, :-1])
        seen[:, 1:] &= (leaves.cumsum(axis=1) == 0) & (rng.random(leaves.shape) > 0.05)
    people = pd.DataFrame({"id": range(n), "x": x, "g": rng.choice(["a", "b"], n)})
    people["died"] = np.where(alive[:, -1], np.nan, alive.sum(axis=1) - rng.uniform(0.1, 0.9, n))
    people["w"], people["site"] = rng.uniform(0.5, 2, n), np.arange(n) // 5
    table = people.merge(pd.DataFrame({"wave": range(waves)}), how="cross")
    return table.assign(A=treated.ravel(), Y=y.ravel())[seen.ravel()].reset_index(drop=True)


def wide(table):
    """A row a subject; their outcomes; and whether they are alive, at each wave."""
    y, people = table.pivot(index="id", columns="wave", values="Y"), table.groupby("id").first()
    return people, y.to_numpy(), ~(people[["died"]].to_numpy() <= y.columns.to_numpy())
