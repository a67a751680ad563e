"""The map of a dose's effect over time."""

from typing import Any

import numpy as np

from fate._errors import FateError
from fate.designs.dose.treatment import DoseContrast, dose_of
from fate.engine.fit import Fit
from fate.engine.run import estimate
from fate.report.canvas import finish, label_text, panels_for, reference_line, time_axis
from fate.report.maps import heat_map, limits_about

_DOSES_DRAWN = 41


def dose_response(fit: Fit, ax: Any) -> Any:
    dose, panels = dose_of(fit.sample), panels_for(ax, len(fit.fitted))
    doses = np.linspace(dose.bulk[0], dose.bulk[1], _DOSES_DRAWN)
    columns = [DoseContrast({j: 1.0}, None, "") for j in range(dose.df)]
    for panel, outcome, by_split in zip(panels, fit.sample.outcomes, fit.fitted, strict=True):
        if outcome.axis.dimensions == 2:
            raise FateError("A dose's effect on a surface has three coordinates. Use plot().")
        theta = np.array([estimate(fit, by_split, column)[0].values for column in columns])
        effects = (dose.columns(doses) - dose.columns(dose.control)) @ theta
        label = f"Effect on {outcome.name}, against {dose.name} = {dose.control:g}"
        if len(outcome.times) == 1:
            reference_line(panel.axhline, 0)
            panel.plot(doses, effects[:, 0])
            panel.set(xlabel=label_text(dose.name), ylabel=label_text(label, 40))
            continue
        times = np.asarray(
            panel.convert_xunits(time_axis(panel, outcome.axis, outcome.times)), float
        )
        heat_map(panel, times, doses, effects, limits_about(0, effects), label)
        reference_line(panel.axhline, dose.control)
        panel.set_ylabel(label_text(dose.name))
    return finish(panels, legend=False)
