"""`Subgroups`: what `by()` returns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

from fate._errors import check_choice
from fate.data.sample.subsets import Subset
from fate.data.sample.treatment import Contrast
from fate.engine import assemble
from fate.engine.fit import Fit
from fate.estimates import arithmetic
from fate.estimates.joint import JointEstimates
from fate.results.estimate import Estimate


class Subgroups(Estimate):
    """The effect in each subgroup. It answers `arm()` and `ratio()` as the whole fit does."""

    def __init__(
        self,
        joint: JointEstimates,
        fit: Fit,
        subset: Subset,
        mean_of: Callable[[Any, str], tuple[Contrast, str]],
    ) -> None:
        super().__init__(joint)
        self._fit, self._subset, self._mean_of = fit, subset, mean_of

    def _means(self, level: Any, method: str) -> JointEstimates:
        contrast, quantity = self._mean_of(level, method)
        curves, notes = assemble.in_subset(self._fit, self._subset, [contrast])
        context = self._joint.context.with_notes(*notes)
        return JointEstimates(
            curves, replace(context, quantity=f"{quantity}, by subgroup", zero_is_null=False)
        )

    def arm(self, level: Any) -> Estimate:
        """Each subgroup's adjusted mean curve, had all its members been in this arm.

        Parameters
        ----------
        level : label
            The arm, as the treatment's column has it; or under ``dose()``, a dose in the middle
            95%.

        Returns
        -------
        Estimate
            A curve for each group.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | workingday + temp", *datasets.load_bike())
        >>> fit.by("workingday").arm(1).params.xs(8, level="time").round().tolist()
        [67.0, 335.0]
        """
        return Estimate(self._means(level, "arm()"))

    def ratio(self, kind: Literal["mean", "odds"] = "mean") -> Estimate:
        """Each arm's mean over the control's, in each subgroup.

        Parameters
        ----------
        kind : {"mean", "odds"}
            A ratio of means, such as a risk ratio; or for a 0/1 outcome, of odds.

        Returns
        -------
        Estimate
            A curve for each group. No effect is 1.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | workingday + temp", *datasets.load_bike())
        >>> fit.by("workingday").ratio().params.xs(8, level="time").round(2).tolist()
        [0.84, 0.95]
        """
        check_choice("kind", kind, Literal["mean", "odds"])
        treatment = self._fit.sample.subjects.treatment
        arms: Sequence[JointEstimates] = [self._means(a, "ratio()") for a in treatment.conditions]
        ratios = arithmetic.ratio(self._joint, arms, treatment.contrasts(), odds=kind == "odds")
        return Estimate(ratios.derived(ratios.curves, f"{ratios.context.quantity}, by subgroup"))
