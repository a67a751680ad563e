"""`FateResult`: the estimate that `fate()` returns, and the further questions it can answer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from fate._boundary import caller_scope
from fate._errors import FateError, Notes, check_choice
from fate._options import checked_alpha
from fate.checks.balance import Balance, balance, plot_balance
from fate.checks.diagnostics import Diagnostics, plot_overlap
from fate.checks.placebo import Placebo
from fate.checks.residuals import ModelCurves, plot_residuals
from fate.checks.sensitivity import Sensitivity
from fate.checks.tipping import Tipping
from fate.data.curves.read import to_fdata
from fate.data.curves.records import Table
from fate.data.sample import subsets
from fate.data.sample.treatment import Contrast
from fate.engine import assemble, predictions
from fate.engine.coefficients import coefficients
from fate.engine.fit import Fit
from fate.estimates import arithmetic
from fate.estimates.context import Context
from fate.estimates.joint import JointEstimates
from fate.estimates.standardized import standardized
from fate.formula.treatment import find_level
from fate.report.options import PlotOptions
from fate.report.paper_table import paper_table
from fate.report.tables import Summary
from fate.results import models
from fate.results.estimate import Estimate
from fate.results.projection import Projected
from fate.results.subgroups import Subgroups


class FateResult(Estimate):
    """The effect curve, as an `Estimate`, with the fit behind it."""

    def __init__(self, fit: Fit, effect: JointEstimates) -> None:
        super().__init__(effect)
        self._fit, self._arms = fit, dict[Any, JointEstimates]()

    @property
    def _not_offered(self) -> Mapping[str, str]:
        return self._fit.design.not_offered(self._fit.sample)

    def _check_offered(self, name: str) -> None:
        if name in self._not_offered:
            raise FateError(f"{name} {self._not_offered[name]}")

    def _by_outcome(self, values: Sequence[Any]) -> Any:
        names = [outcome.name for outcome in self._fit.sample.outcomes]
        return values[0] if len(names) == 1 else dict(zip(names, values, strict=True))

    def arm(self, level: Any) -> Estimate:
        """One arm's adjusted mean curve: the estimand's population, had all been in that arm.

        Parameters
        ----------
        level : label
            The arm, as the treatment's column has it; or under ``dose()``, a dose in the middle
            95%.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> [round(fit.arm(level).params[17]) for level in (0, 1)]
        [367, 314]
        """
        return Estimate(self._means(level))

    def _mean_of(self, level: Any, method: str) -> tuple[Contrast, str]:
        """The contrast that is this arm's mean, and that quantity's name. `method` is who asks."""
        self._check_offered(method)
        sample, mean = self._fit.sample, self._fit.first[0].describe().mean
        treatment = sample.subjects.treatment
        quantity = f"Adjusted {mean}" if sample.adjusted else mean.capitalize()
        return treatment.mean_under(find_level(level, treatment.conditions, method)), quantity

    def _means(self, level: Any) -> JointEstimates:
        contrast, quantity = self._mean_of(level, "arm()")
        if (key := (*contrast.coefficients.items(),)) not in self._arms:
            context = replace(self._joint.context, quantity=quantity, zero_is_null=False)
            self._arms[key] = self._estimated([contrast], context)
        return self._arms[key]

    def _estimated(self, contrasts: Sequence[Contrast], context: Context) -> JointEstimates:
        curves = assemble.curves(self._fit, contrasts, notes := Notes())
        return JointEstimates(curves, context.with_notes(*notes.texts))

    def _all_arms(self) -> list[JointEstimates]:
        levels = self._fit.sample.subjects.treatment.conditions
        return list(map(self._means, levels)) if len(levels) > 1 else []

    def table(self, at: Any = None, alpha: float = 0.05) -> Summary:
        """A table for a paper: at each time, every arm's n and adjusted mean, and each contrast.

        A contrast has its interval, its p-value, and that p-value adjusted for all times.

        Parameters
        ----------
        at : list, optional
            The rows' times. On a curve that is not smoothed, the nearest stand for them.
        alpha : float
            The error rate: 0.05 gives 95%.

        Returns
        -------
        Summary
            It prints as text, shows as HTML, and has `as_latex()`, `as_markdown()` and `as_csv()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> latex = fit.table(at=[8, 17]).as_latex(caption="Rentals by weather")
        >>> "Rentals by weather" in latex
        True
        """
        return paper_table([(self._joint, self._all_arms())], at, checked_alpha(alpha))

    def coefficients(self, arm: Any = None) -> Estimate:
        """The coefficient curves of least squares at each time, with HC2 or CR2 errors.

        A covariate's coefficient is an association, and no effect.

        Parameters
        ----------
        arm : label, optional
            By default there is one regression on the treatment and the covariates, as in an ANCOVA.
            With an arm, it is the fit's outcome model for that arm.

        Returns
        -------
        Estimate
            A curve for each `term`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> round(fit.coefficients()["temp"].params[17], -1).item()
        460.0
        """
        self._check_offered("coefficients()")
        if arm is not None:
            self._check_offered("coefficients(arm)")
            arm = find_level(arm, self._fit.sample.subjects.levels, "coefficients()")
        return Estimate(coefficients(self._fit, arm, self._joint.context))

    def standardized(self) -> Estimate:
        """The effect over the outcome's pooled standard deviation at each time: Cohen's d.

        That is the standard deviation within the arms, unadjusted. The errors allow for its own.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> round(float(fit.standardized().params[17]), 2)
        -0.33
        """
        self._check_offered("standardized()")
        return Estimate(standardized(self._joint, self._fit.sample))

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._fit.sample.formula.text

    def ratio(self, kind: Literal["mean", "odds"] = "mean") -> Estimate:
        """Each arm's mean over the control's, inferred on the log scale; or the odds ratio.

        Times at which the control's mean is not clearly above zero are left out, with a note.
        After ``A * B``, a main effect is a geometric mean of ratios, and an interaction a ratio of
        ratios.

        Parameters
        ----------
        kind : {"mean", "odds"}
            A ratio of means, such as a risk ratio; or for a 0/1 outcome, of odds.

        Returns
        -------
        Estimate
            No effect is 1.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> round(float(fit.ratio().params[17]), 2)
        0.86
        """
        self._check_offered("ratio()")
        check_choice("kind", kind, Literal["mean", "odds"])
        arms, contrasts = self._all_arms(), self._fit.sample.subjects.treatment.contrasts()
        return Estimate(arithmetic.ratio(self._joint, arms, contrasts, odds=kind == "odds"))

    def pairwise(self) -> Estimate:
        """Every pair of arms, under one band.

        Returns
        -------
        Estimate
            A curve for each `contrast`, labelled as in ``"high vs low"``.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ season", *datasets.load_bike(), control="winter")
        >>> fit.pairwise().tidy().contrast.nunique()  # of four seasons
        6
        """
        self._check_offered("pairwise()")
        treatment, context = self._fit.sample.subjects.treatment, self._joint.context
        method = context.method | {"Contrast": f"{treatment.name}: all pairs"}
        return Estimate(self._estimated(treatment.pairs(), replace(context, method=method)))

    def quantile(self, q: float, alpha: float = 0.05) -> pd.DataFrame:
        """After ``Surv()``: the time by which some share of each arm has had the event.

        Parameters
        ----------
        q : float
            The share, between 0 and 1.
        alpha : float
            The error rate: 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A row an arm, with `estimate`, `conf_low` and `conf_high`. The limits are where the
            arm's pointwise interval reaches the share. A value that is not reached is NaN.

        Examples
        --------
        >>> from fate import fate
        >>> data = {"day": [*range(1, 22), *range(11, 32)], "drug": [0] * 21 + [1] * 21}
        >>> fit = fate("Surv(day, day < 30) ~ drug", data)
        >>> fit.quantile(0.25).estimate.tolist()
        [6.0, 16.0]
        """
        raise FateError(f"quantile() {self._not_offered['quantile()']}")

    def median(self, alpha: float = 0.05) -> pd.DataFrame:
        """After ``Surv()``: each arm's median time to the event.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.

        Returns
        -------
        DataFrame
            As in `quantile`.

        Examples
        --------
        >>> from fate import fate
        >>> data = {"day": [*range(1, 22), *range(11, 32)], "drug": [0] * 21 + [1] * 21}
        >>> fit = fate("Surv(day, day < 30) ~ drug", data)
        >>> fit.median().estimate.tolist()
        [11.0, 21.0]
        """
        return self.quantile(0.5, alpha)

    def before(self) -> Estimate:
        """After ``onset()``: the same contrast at the visits before the baseline.

        It should be zero under parallel trends. The summary has its test, and the plot draws it.

        Returns
        -------
        Estimate
            At negative times since the start, each against the last visit before the start.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> visits = datasets.simulate_cohort(300, onset=True).curves
        >>> fit = fate("change(casp) ~ onset(hypertensive)", visits, id="id", time="wave")
        >>> fit.before().grid.tolist()[-3:]
        [-4.0, -3.0, -2.0]
        """
        raise FateError(f"before() {self._not_offered['before()']}")

    def cohorts(self) -> Estimate:
        """After ``onset()``: the effect on those who started at each time, with one band for all.

        Returns
        -------
        Estimate
            A curve for each `cohort` that has three starters; pick one with ``[start]``.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> visits = datasets.simulate_cohort(300, onset=True).curves
        >>> fit = fate("casp ~ onset(hypertensive) | baseline(casp)", visits, id="id", time="wave")
        >>> fit.cohorts()[5].grid.tolist()
        [0.0, 1.0, 2.0, 3.0]
        """
        raise FateError(f"cohorts() {self._not_offered['cohorts()']}")

    def survival(self) -> FateResult:
        """After ``death=``: the effect on being alive at each visit.

        Returns
        -------
        FateResult
            A difference in the shares alive. It has `arm()`, `ratio()`, `by()` and `table()`.

        Examples
        --------
        >>> from fate import fate
        >>> data = {"drug": [0, 1] * 4, "died": [1.5, None, None, None] * 2}
        >>> scores = [[9, 7, None], [9, 8, 6], [8, 7, 5], [8, 8, 8]] * 2
        >>> fit = fate("score ~ drug", data, scores, grid=[0, 1, 2], death="died")
        >>> fit.survival().arm(0).params.round(2).tolist()
        [1.0, 1.0, 0.5]
        """
        raise FateError(f"survival() {self._not_offered['survival()']}")

    def composite(self, value: float) -> FateResult:
        """After ``death=``: the effect on everybody's mean, with the dead counted as `value`.

        Parameters
        ----------
        value : float
            What being dead is worth on the outcome's scale, such as 0 for quality of life.

        Returns
        -------
        FateResult
            It has `arm()`, `ratio()`, `by()` and `table()`.

        Examples
        --------
        >>> from fate import fate
        >>> data = {"drug": [0, 1] * 4, "died": [1.5, None, None, None] * 2}
        >>> scores = [[9, 7, None], [9, 8, 6], [8, 7, 5], [8, 8, 8]] * 2
        >>> fit = fate("score ~ drug", data, scores, grid=[0, 1, 2], death="died")
        >>> [round(each.params[2], 1).item() for each in (fit, fit.composite(0))]
        [2.0, 4.5]
        """
        raise FateError(f"composite() {self._not_offered['composite()']}")

    def by(self, groups: str) -> Subgroups:
        """The effect in each subgroup, with one band for all.

        A group that is too small is left out, and the summary says why.

        Parameters
        ----------
        groups : str
            A column of `data`, ``"sex:site"`` for two crossed, or an expression such as ``"age >
            65"``.

        Returns
        -------
        Estimate
            A curve for each `group`; pick one with ``[label]``. `test_equal()` compares them, and
            `arm()` and `ratio()` work as on the whole fit.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | workingday + temp", *datasets.load_bike())
        >>> groups = fit.by("workingday")
        >>> [round(groups[label].params[8]) for label in (0, 1)]
        [-13, -19]
        """
        subset = subsets.groups(self._fit.sample, groups, caller_scope())
        return Subgroups(self._in_subset(subset, "by subgroup"), self._fit, subset, self._mean_of)

    def project(self, terms: str) -> Projected:
        """How the effect varies with covariates: its best linear projection on them.

        Parameters
        ----------
        terms : str
            A formula's right-hand side, such as ``"age + gender"``. The intercept is the effect
            where all terms are zero, so write ``center(age)`` to read it at the mean age.

        Returns
        -------
        Estimate
            A coefficient curve for each `term`. Its `predict()` gives the effect for new rows.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.project("center(temp)").tidy().term.unique().tolist()
        ['Intercept', 'center(temp)']
        """
        self._check_offered("project()")
        subset = subsets.terms(self._fit.sample, terms, caller_scope())
        return Projected(
            self._in_subset(subset, "projected on covariates"), self._fit, subset, terms
        )

    def _in_subset(self, subset: subsets.Subset, words: str) -> JointEstimates:
        curves, notes = assemble.in_subset(self._fit, subset)
        arranged = self._fit.design.arranged(self._fit.sample, curves)
        context = replace(self._joint.context, quantity=f"{self._joint.context.quantity}, {words}")
        return JointEstimates(arranged, context.with_notes(*subset.notes, *notes))

    @property
    def curves(self) -> Any:
        """The subjects' outcomes as an `FDataGrid`, or a dict of them for several outcomes.

        Irregular visits are smoothed subject by subject. Unobserved values are NaN.
        """
        return self._as_fdata(self._subject_curves)

    def _as_fdata(self, tables: Sequence[Table]) -> Any:
        labels, outcomes = self._fit.sample.subjects.labels, self._fit.sample.outcomes
        pairs = zip(tables, outcomes, strict=True)
        return self._by_outcome([to_fdata(t, y.name, labels, y.long_name) for t, y in pairs])

    @cached_property
    def _model_curves(self) -> list[ModelCurves]:
        parts = (
            self._fit.sample.outcomes,
            self._subject_curves,
            predictions.fitted_values(self._fit),
        )
        return list(map(ModelCurves.of, *parts, strict=True))

    @property
    def fittedvalues(self) -> Any:
        """The outcome model's curve for each subject in their own arm, in the form of `curves`.

        A flexible learner's are out of fold. Times that are not reported are NaN.
        """
        self._check_offered("fittedvalues")
        return self._as_fdata([model.fitted for model in self._model_curves])

    @property
    def resid(self) -> Any:
        """`curves` less `fittedvalues`. `plot("residuals")` draws them."""
        self._check_offered("resid")
        return self._as_fdata([model.residuals for model in self._model_curves])

    @property
    def rsquared(self) -> pd.Series:
        """The share of the outcome's variance that the outcome model explains, at each time."""
        self._check_offered("rsquared")
        by_outcome = {
            model.outcome.name: pd.Series(
                model.r_squared(self._fit.sample.weights),
                model.outcome.axis.labels(model.outcome.times),
                name="rsquared",
            )
            for model in self._model_curves
        }
        several = len(by_outcome) > 1
        return pd.concat(by_outcome, names=["outcome"]) if several else by_outcome.popitem()[1]

    def predict(self, newdata: Any) -> Estimate:
        """The outcome model's mean curve for subjects with these covariates, in this arm.

        It is a regression's prediction, and needs that model to be right. For the doubly robust
        effect on such subjects, see ``project(terms).predict(newdata)``.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each kind of subject, with the treatment and the covariates. A baseline goes
            in a column called ``"baseline(Y)"``.

        Returns
        -------
        Estimate
            A curve for each `row`, labelled by the index of `newdata`, under one band.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> summer = fit.predict({"bad_weather": [0, 1], "season": "summer", "temp": 0.7})
        >>> summer.params.xs(17, level="time").round().tolist()
        [467.0, 407.0]
        """
        self._check_offered("predict()")
        fit, rows, notes = self._fit, predictions.read_rows(newdata), Notes()
        scope = {**caller_scope(), **(fit.arguments.scope if fit.arguments else {})}
        curves = predictions.predicted_means(fit, rows, scope, notes)
        of_effect = self._joint.context
        context = replace(
            of_effect,
            quantity="Predicted mean",
            method={
                name: text for name, text in of_effect.method.items() if name == "Outcome model"
            },
            notes=tuple(notes.texts),
            no_variance=None,
            zero_is_null=False,
        )
        return Estimate(JointEstimates(curves, context))

    def update(self, formula: str | None = None, **arguments: Any) -> FateResult:
        """The same call, with some of it changed.

        It reads the call's own `data` and `curves` again, as they now are.

        Parameters
        ----------
        formula : str, optional
            A `.` stands for the old part, as in ``". ~ . | . + smoker"`` or ``"log(.) ~ ."``.
        **arguments : optional
            Any of `fate`'s, such as ``subset="age > 50"`` or ``data=``.

        Returns
        -------
        FateResult

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.update(". ~ . | . + windspeed - temp", subset="workingday == 1").formula
        'rentals ~ bad_weather | season + windspeed'
        """
        if self._fit.arguments is None:
            raise FateError("A pickled fit does not keep the call's tables. Call fate() again.")
        result: FateResult = self._fit.arguments.refitted(formula, arguments, caller_scope())
        return result

    @cached_property
    def _subject_curves(self) -> list[Table]:
        return [outcome.subject_curves() for outcome in self._fit.sample.outcomes]

    @property
    def propensity(self) -> pd.Series | pd.DataFrame:
        """The propensities, before clipping: of the treated arm, or a column an arm.

        They are out of fold if there are folds. With no treatment, it is the probability of being
        observed, averaged over time.
        """
        self._check_offered("propensity")
        subjects = self._fit.sample.subjects
        if len(subjects.levels) > 2:
            return pd.DataFrame(self._fit.propensity, subjects.labels.copy(), list(subjects.levels))
        values = (
            self._fit.propensity[:, 1]
            if len(subjects.levels) == 2
            else self._fit.probability_observed
        )
        return pd.Series(values, subjects.labels.copy(), name="propensity")

    @property
    def dropped(self) -> pd.DataFrame:
        """The subjects who were left out, by label, with the `reason`."""
        return self._fit.sample.dropped.copy()

    @property
    def smoothing(self) -> Any:
        """The `method`, `penalty` and `df` of the smoothing; a dict for several outcomes."""
        return self._by_outcome([fitted.smoothing for fitted in self._fit.first])

    @property
    def propensity_fit(self) -> Any:
        """statsmodels' result for the built-in propensity model, fitted to the whole sample."""
        self._check_offered("propensity_fit")
        return models.propensity_fit(self._fit)

    @property
    def outcome_fit(self) -> Mapping[Any, pd.DataFrame]:
        """Each arm's OLS coefficient curves on the whole sample: a row a time, a column a term."""
        self._check_offered("outcome_fit")
        return models.outcome_fit(self._fit)

    def balance(self) -> Balance:
        """The covariates' means by arm and standardised differences, before and after weighting.

        Returns
        -------
        Balance
            A report, with `summary()` and `tidy()`. `plot("balance")` draws it.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> bool(fit.balance().tidy().smd_after.abs().max() < 0.1)
        True
        """
        self._check_offered("balance()")
        fit = self._fit
        if not fit.sample.adjusted:
            raise FateError("balance() compares the formula's covariates, and it has none.")
        treatment = fit.sample.subjects.treatment
        return Balance(balance(fit), treatment, fit.plan.estimand, weighted=fit.plan.weighted)

    def diagnostics(self) -> Diagnostics:
        """Overlap, effective sample sizes, influential subjects and the models' held-out fit.

        Returns
        -------
        Diagnostics
            A report, with `summary()`, `tidy()` and `influential`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.diagnostics().tidy().effective_n.round().tolist()
        [239.0, 117.0]
        """
        valid = not self._joint.context.no_variance
        return Diagnostics(
            self._fit, [curve.influence for curve in self._joint.curves] if valid else []
        )

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1,
        *,
        benchmark: str | Sequence[str] | None = None,
    ) -> Sensitivity:
        """Bounds on the effect under a hidden confounder (Chernozhukov et al. 2022).

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float
            The share of the Riesz representer's variance that it explains: roughly, how much
            it would add to the variation of the inverse-propensity weights.
        rho : float
            The correlation between the two errors that it causes. 1 is the worst case.
        benchmark : str or list of str, optional
            Covariates whose own strength sets `cf_y` and `cf_d`, found by refitting without them.
            These are DoubleML's gain statistics.

        Returns
        -------
        Sensitivity
            A report, with the bounds `lower` and `upper`, and the `robustness_value`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> round(fit.sensitivity().robustness_value, 2)
        0.32
        """
        self._check_offered("sensitivity()")
        return Sensitivity(self._joint, self._fit, cf_y, cf_d, rho, benchmark)

    def tipping(self, arm: Any = None, shifts: Any = None, at: Any = None) -> Tipping:
        """How far from their predictions an arm's leavers must have been to undo the finding.

        Parameters
        ----------
        arm : optional
            Whose leavers to shift. The default is the treated arm.
        shifts : list of float, optional
            The table's rows: what to add to their unobserved values, in the outcome's units.
        at : optional
            The time of the effect, or `"average"`. The default is the last time.

        Returns
        -------
        Tipping
            A report, whose `point` is the shift at which the interval reaches zero.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> days, rentals = datasets.load_bike()
        >>> y = rentals.data_matrix[:, 11:14, 0].copy()
        >>> y[::5, -1] = float("nan")  # every fifth day stops early
        >>> fit = fate("rentals ~ bad_weather | season + temp", days, y)
        >>> round(fit.tipping().point)
        252
        """
        self._check_offered("tipping()")
        if self._joint.curves[0].axis.dimensions == 2:
            raise FateError("tipping() needs times in order, and a surface has two coordinates.")
        return Tipping(self._joint, self._fit, arm, shifts, at)

    def placebo(self, shams: int = 200, n_jobs: int = 1) -> Placebo:
        """Fit again under sham treatments: a check of the band, and a randomisation test.

        The treatment is drawn again as the study drew it, and the outcomes stay as they are. That
        says nothing of hidden confounding.

        Parameters
        ----------
        shams : int
            How many to draw. If there are no more assignments than this, each is fitted once.
        n_jobs : int
            joblib workers. The result does not depend on it, but on the fit's `seed`.

        Returns
        -------
        Placebo
            A report, with the share `rejected` and the randomisation test's `pvalue`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.placebo(19).pvalue
        0.05
        """
        self._check_offered("placebo()")
        return Placebo(self, self._fit, shams, n_jobs)

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        from fate.report import curves, maps, plots

        fit, sample = self._fit, self._fit.sample
        plots_by_kind = super()._plots(options)
        is_surface = self._joint.curves[0].axis.dimensions == 2
        draw_arms = maps.surfaces if is_surface else curves.arms
        if sample.panels and not is_surface:
            plots_by_kind |= {
                "curves": lambda ax: plots.curves(
                    sample, self._subject_curves, options.subjects, fit.plan.seed, ax
                ),
                "attendance": lambda ax: plots.attendance(sample, ax),
            }
        if "resid" not in self._not_offered:
            plots_by_kind["residuals"] = lambda ax: plot_residuals(
                sample, self._model_curves, fit.plan.seed, ax
            )
        if len(sample.subjects.treatment.conditions) > 1:
            plots_by_kind["arms"] = lambda ax: draw_arms(self._all_arms(), options, ax)
        if sample.arms > 1 and "propensity" not in self._not_offered:
            plots_by_kind |= {
                "overlap": lambda ax: plot_overlap(sample, fit.propensity, ax),
                "balance": lambda ax: plot_balance(
                    self.balance().tidy(), sample.subjects.treatment, ax
                ),
            }
        return plots_by_kind
