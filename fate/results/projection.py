"""`Projected`: what `project()` returns."""

from dataclasses import replace
from typing import Any

from fate._boundary import caller_scope
from fate._errors import Notes
from fate.data.sample.subsets import Subset
from fate.engine import predictions
from fate.engine.fit import Fit
from fate.estimates.joint import JointEstimates
from fate.results.estimate import Estimate


class Projected(Estimate):
    """The coefficient curves of the effect's projection on some terms."""

    def __init__(self, joint: JointEstimates, fit: Fit, terms: Subset, text: str) -> None:
        super().__init__(joint)
        self._fit, self._terms, self._text = fit, terms, text.strip().removeprefix("~")

    def predict(self, newdata: Any) -> Estimate:
        """The doubly robust effect for subjects with these covariates, as the projection has it.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each kind of subject, with the variables of the projection's terms.

        Returns
        -------
        Estimate
            A curve for each `row`, labelled by the index of `newdata`, under one band.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> cold_and_hot = fit.project("temp").predict({"temp": [0.3, 0.7]})
        >>> cold_and_hot.params.xs(17, level="time").round().tolist()
        [-46.0, -61.0]
        """
        rows, notes = predictions.read_rows(newdata), Notes()
        curves = predictions.predicted_effects(
            self._fit, self._terms, self._text, rows, caller_scope(), notes
        )
        arranged = self._fit.design.arranged(self._fit.sample, curves)
        context = self._joint.context.with_notes(*notes.texts)
        quantity = context.quantity.replace("on covariates", "for new rows")
        return Estimate(JointEstimates(arranged, replace(context, quantity=quantity)))
