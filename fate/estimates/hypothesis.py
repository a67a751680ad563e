"""The result of a global test."""

from __future__ import annotations

from dataclasses import dataclass

from fate._numbers import df_words, p_words


@dataclass(frozen=True, repr=False)
class GlobalTest:
    """A test of a whole curve.

    Attributes
    ----------
    statistic : float
        The largest absolute t value (`"sup"`), or the integrated squared difference (`"l2"`).
    pvalue : float
    method : {"sup", "l2"}
    null : str
        The hypothesis, in words.
    """

    statistic: float
    pvalue: float
    method: str
    null: str
    _least: float = 1e-4
    _side: str = "two-sided"
    _deciding: tuple[float, float] | None = None  # the t value behind the p-value, and its df

    def __format__(self, style: str) -> str:
        """`f"{test:short}"` leaves out the hypothesis."""
        return self._result if style == "short" else format(repr(self), style)

    @property
    def _result(self) -> str:
        p = p_words(self.pvalue, self._least)
        if not self._deciding:
            return f"integrated square = {self.statistic:.4g}, {p}"
        (t, df), both = self._deciding, self._side == "two-sided"
        t, name = (abs(t), "|t|") if both else (t, "t")
        which = "min" if self._side == "less" else "max"
        which = which if f"{t:.2f}" == f"{self.statistic:.2f}" else "strongest"
        return f"{which} {name} = {t:.2f} on {df_words(df)} df, {p}"

    def __repr__(self) -> str:
        return f"Global {self.method} test that {self.null}: {self._result}"
