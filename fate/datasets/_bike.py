"""The Capital Bikeshare data. README.md in this folder says how the file was made."""

from __future__ import annotations

from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fate._boundary import public

if TYPE_CHECKING:
    from skfda import FDataGrid

SEASONS = ["winter", "spring", "summer", "autumn"]


@public
def load_bike() -> tuple[pd.DataFrame, FDataGrid]:
    """Hourly bicycle rentals in Washington, D.C., on each day of 2011.

    Returns
    -------
    days : DataFrame
        One row per day: `date`; `week` (Monday to Sunday, 0 to 52, usable as a cluster);
        `season`; `month`; `weekday` (0 is Sunday); `workingday`; `holiday`; the daily means
        `temp`, `humidity` and `windspeed`, on the source's 0-to-1 scales; `bad_weather`; and
        `absent_hours`.
    rentals : FDataGrid
        The 365 curves of rentals in hours 0 to 23, in the order of `days`.

    Notes
    -----
    `bad_weather` is 1 when more than half of a day's recorded hours from 7 to 19 were cloudy,
    misty, rainy or snowy. The source has no row for 115 hours, mostly at night or around storms,
    and none with a count of zero. Those hours are read as zero rentals, and `absent_hours`
    counts them.

    References
    ----------
    Fanaee-T and Gama (2013), doi:10.1007/s13748-013-0040-3. Reshaped from "Bike Sharing" in the
    UCI Machine Learning Repository, doi:10.24432/C5W894, licensed CC BY 4.0.

    Examples
    --------
    >>> days, rentals = load_bike()
    >>> len(rentals), int(days["bad_weather"].sum())
    (365, 122)
    """
    from skfda import FDataGrid  # on demand, because it takes seconds to load

    with files("fate.datasets").joinpath("bike.csv").open("rb") as file:
        table = pd.read_csv(
            file, parse_dates=["date"], dtype={"season": pd.CategoricalDtype(SEASONS)}
        )
    hours = [f"h{hour}" for hour in range(24)]
    rentals = FDataGrid(
        table[hours].to_numpy(dtype=float, copy=True),
        grid_points=np.arange(24.0),
        argument_names=("hour",),
        coordinate_names=("rentals",),
    )
    return table.drop(columns=hours), rentals
