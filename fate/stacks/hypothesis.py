"""The result of a global test."""

from __future__ import annotations

from dataclasses import dataclass

from fate.stacks.numbers import df_words, p_words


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
    _df: float = 0  # at the time of the largest t value

    def __format__(self, style: str) -> str:
        """`f"{test:short}"` leaves out the hypothesis."""
        return self._result if style == "short" else format(repr(self), style)

    @property
    def _result(self) -> str:
        largest = {"greater": "max t", "less": "min t"}.get(self._side, "max |t|")
        name = largest if self.method == "sup" else "integrated square"
        size = f"{self.statistic:.2f}" if self.method == "sup" else f"{self.statistic:.4g}"
        df = f" on {df_words(self._df)} df" if self._df else ""
        return f"{name} = {size}{df}, {p_words(self.pvalue, self._least)}"

    def __repr__(self) -> str:
        return f"Global {self.method} test that {self.null}: {self._result}"
