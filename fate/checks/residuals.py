"""The outcome model's fitted values and residuals, how much it explains, and their plot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, safe_divide, zero_filled
from fate._errors import FateError
from fate.data.curves.outcome import Outcome
from fate.data.curves.records import Table
from fate.data.sample.sample import Sample

_FAR_OUT = 1.5  # a box plot's fence, in interquartile ranges
_MOST_NAMED = 5  # in one panel
_MOST_DRAWN = 500


@dataclass(frozen=True)
class ModelCurves:
    outcome: Outcome
    observed: Table
    fitted: Table  # on the same times, and NaN at those that are not reported

    @classmethod
    def of(cls, outcome: Outcome, observed: Table, at_reported_times: Floats) -> ModelCurves:
        fitted = np.full(observed.values.shape, np.nan)
        fitted[:, outcome.kept] = at_reported_times
        return cls(outcome, observed, replace(observed, values=fitted))

    @property
    def residuals(self) -> Table:
        return replace(self.observed, values=self.observed.values - self.fitted.values)

    def r_squared(self, weights: Floats) -> Floats:
        """At each reported time, about the mean of all who are observed. NaN if none differ."""
        y, e = (table.values[:, self.outcome.kept] for table in (self.observed, self.residuals))
        seen = ~np.isnan(e)
        mean = safe_divide(weights @ np.where(seen, y, 0), weights @ seen)
        total = weights @ np.where(seen, y - mean, 0) ** 2
        varies = np.isnan(self.outcome.constant_values) & (total > 0)
        return np.where(varies, 1 - safe_divide(weights @ zero_filled(e) ** 2, total), np.nan)

    def outlying(self) -> Ints:
        """The subjects whose root mean square of standardised residuals is far out, worst first."""
        e = self.residuals.values
        seen, squares = ~np.isnan(e), zero_filled(e) ** 2
        variance = safe_divide(squares.sum(axis=0), seen.sum(axis=0, dtype=float))
        variance[variance < 1e-20 * variance.max()] = 0
        size = np.sqrt(safe_divide(safe_divide(squares, variance).sum(axis=1), seen.sum(1) * 1.0))
        low, high = np.quantile(size[seen.any(axis=1)], [0.25, 0.75])
        worst_first = np.argsort(-size, kind="stable")
        return worst_first[size[worst_first] > high + _FAR_OUT * (high - low)]


def plot_residuals(sample: Sample, models: Sequence[ModelCurves], seed: int, ax: Any) -> Any:
    from fate.report import canvas  # loads matplotlib

    if any(model.outcome.axis.dimensions != 1 for model in models):
        raise FateError("kind='residuals' shows curves over time. For other outcomes, see resid.")
    across = sample.arms if len(models) > 1 else None
    panels, subjects = canvas.panels_for(ax, len(models) * sample.arms, across), sample.subjects
    for j, model in enumerate(models):
        table, outlying = model.residuals, model.outlying()
        for arm, level in enumerate(subjects.levels):
            panel, members = panels[j * sample.arms + arm], sample.members(arm)
            x = canvas.time_axis(panel, table.axis, table.grid)
            drawn = np.random.default_rng([seed, 3]).permutation(members)[:_MOST_DRAWN]
            opacity = float(np.clip(15 / len(drawn), 0.12, 0.7))
            panel.plot(x, table.values[drawn].T, color="0.45", linewidth=0.7, alpha=opacity)
            canvas.reference_line(panel.axhline, 0)
            far_out = outlying[sample.arm[outlying] == arm]
            for k, row in enumerate(far_out[:_MOST_NAMED]):
                style, label = canvas.series_style(k), canvas.label_text(subjects.labels[row])
                (line,) = panel.plot(x, table.values[row], style.dashes, color=style.colour)
                line.set_label(label)
                if np.isnan(table.values[row]).any():  # a reading between gaps makes no line
                    line.set_marker(".")
            if len(far_out):
                more = f" ({_MOST_NAMED} of {len(far_out):,})" * (len(far_out) > _MOST_NAMED)
                panel.legend(title=f"Outlying{more}", fontsize="small", framealpha=0.7)
            who = f"{subjects.treatment.name} = {level}: " if sample.arms > 1 else ""
            shown = f"{len(drawn):,} of " * (len(drawn) < len(members)) + f"{len(members):,}"
            panel.set_title(
                canvas.label_text(f"{who}{shown} curves", 44), loc="left", fontsize="medium"
            )
            panel.set_ylabel(canvas.label_text(f"Residual: {model.outcome.name}"))
            if arm and ax is None:
                panel.sharey(panels[j * sample.arms])
                panel.autoscale(axis="y")
    return canvas.finish(panels, legend=False)
