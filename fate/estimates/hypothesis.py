"""The result of a global test."""

from dataclasses import dataclass

from fate._numbers import df_text, p_statement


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
    _p_resolution: float = 1e-4
    _side: str = "two-sided"
    _deciding_t: tuple[float, float] | None = None  # the t value behind the p-value, and its df
    _caveat: str = ""

    def __format__(self, style: str) -> str:
        """`f"{test:short}"` leaves out the hypothesis."""
        return self._result if style == "short" else format(repr(self), style)

    @property
    def _result(self) -> str:
        p = p_statement(self.pvalue, self._p_resolution)
        if not self._deciding_t:
            return f"integrated square = {self.statistic:.4g}, {p}"
        t, df = self._deciding_t
        t, name = (abs(t), "|t|") if self._side == "two-sided" else (t, "t")
        if f"{t:.2f}" != f"{self.statistic:.2f}":
            extreme = "strongest"
        else:
            extreme = "min" if self._side == "less" else "max"
        return f"{extreme} {name} = {t:.2f} on {df_text(df)} df, {p}"

    def __repr__(self) -> str:
        return f"Global {self.method} test that {self.null}: {self._result}{self._caveat}"
