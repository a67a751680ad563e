"""A continuous treatment, and the columns in which its effect is linear."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from fate._arrays import Floats
from fate._errors import FateError
from fate._options import is_number, unused_option
from fate.formula.translate import split

_BULK = (0.025, 0.975)
_SHOWN = (0.1, 0.25, 0.75, 0.9)
_MOST_DF = 10


def parse_dose(text: str) -> tuple[str, int] | None:
    """The dose's own expression and its degrees of freedom, if `text` is a call of dose()."""
    if not (call := re.fullmatch(r"dose\((.*)\)", text)) or len(split(text, ":")) > 1:
        return None
    dose, *rest = split(call[1], ",")
    df = re.fullmatch(r"(?:df\s*=\s*)?(\d+)", rest[0] if rest else "1")
    if not dose or len(rest) > 1 or not df or not 1 <= int(df[1]) <= _MOST_DF:
        raise FateError(
            f"Write dose(d), or dose(d, df=4) with df from 1 to {_MOST_DF}, not {text!r}."
        )
    return dose, int(df[1])


@dataclass(frozen=True)
class Dose:
    name: str
    values: Floats  # n
    df: int
    control: float

    @classmethod
    def of(cls, name: str, values: Floats, df: int, control: Any) -> Dose:
        if len(np.unique(values)) <= df or np.isinf(values).any():
            raise FateError(f"The dose {name!r} needs finite values, and over {df} different ones.")
        if df == 1 and control is not None:
            raise unused_option("control=", "a straight line has the same slope from any dose")
        found = cls(name, values, df, float(np.median(values)))
        return (
            found if control is None else cls(name, values, df, found.checked(control, "control="))
        )

    @cached_property
    def bulk(self) -> Floats:
        return np.quantile(self.values, _BULK)

    def checked(self, dose: Any, what: str) -> float:
        if not is_number(dose) or not self.bulk[0] <= dose <= self.bulk[1]:
            raise FateError(
                f"{what} names {dose!r}, but the bulk of {self.name!r} runs from {self.bulk[0]:g} "
                f"to {self.bulk[1]:g}. Outside that, the data say too little."
            )
        return float(dose)

    @cached_property
    def _spline(self) -> CubicSpline:
        shares = np.linspace(0, 1, self.df + 1)
        knots = np.quantile(self.values, shares)
        if not np.diff(knots).all():  # as when many have none
            knots = np.quantile(np.unique(self.values), shares)
        return CubicSpline(knots, np.eye(self.df + 1)[:, 1:], bc_type="natural")

    def columns(self, doses: Any) -> Floats:
        """Doses × df: a natural spline, which for one degree of freedom is a line."""
        return np.asarray(self._spline(np.atleast_1d(doses)))

    @property
    def shown(self) -> list[float]:
        """Round doses in the bulk, to set against the control."""
        digits = int(1 - np.floor(np.log10(np.ptp(self.bulk) or 1) + 1e-9))
        doses = np.quantile(self.values, _SHOWN, method="nearest").round(digits).clip(*self.bulk)
        others = np.unique(self.values[self.values != self.control])
        return [d for d in np.unique(doses).tolist() if d != self.control] or [
            float(np.median(others))
        ]
