"""One small study in its clean forms, for messy inputs to be compared with."""

import numpy as np

from fate import fate
from tests.studies import study

FORMULA = "Y ~ A | x"
N = 120


def people():
    return study(N, 4)[0].assign(id=np.arange(N))


def values():
    return study(N, 4)[1].to_numpy().copy()


def long_table(times=range(4)):
    """Four visits a subject, with the subjects' own columns."""
    table = people().loc[np.repeat(np.arange(N), 4)].reset_index(drop=True)
    return table.assign(t=list(times) * N, Y=values().ravel())


def from_long(table, formula=FORMULA, **options):
    return fate(formula, table, **{"id": "id", "time": "t"} | options)


def on_grid(grid=range(4), **options):
    return fate(FORMULA, people(), values(), grid=grid, **options)
