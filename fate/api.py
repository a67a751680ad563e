"""`fate()`: choose the design, read the data, plan, fit, estimate and describe."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from fate._boundary import caller_scope, public, warn
from fate._options import (
    Dropout,
    Estimand,
    Estimator,
    Missing,
    Options,
    Smooth,
    Switch,
)
from fate.checks.balance import note_worse_balance
from fate.checks.deaths import warn_of_unequal_survival
from fate.data.sample.build import build_sample
from fate.designs.choice import choose_design, design_for_outcome
from fate.engine.arguments import Arguments
from fate.engine.assemble import estimate_effect
from fate.engine.describe import describe
from fate.engine.fit import fit_models
from fate.nuisance.plan import make_plan
from fate.results.result import FateResult


@public
def fate(
    formula: str,
    data: Any,
    curves: Any = None,
    *,
    subset: Any = None,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    grid: Any = None,
    smooth: Smooth = "auto",
    penalty: float | Literal["gcv"] = "gcv",
    control: Any = None,
    estimand: Estimand = "ate",
    estimator: Estimator = "dr",
    outcome_model: Any = "ols",
    propensity_model: Any = "logit",
    dropout_model: Any = "logit",
    folds: Any = "auto",
    repeats: int = 1,
    clip: float | Literal["auto"] = "auto",
    normalize: Switch = "auto",
    missing: Missing = "drop",
    dropout: Dropout = "auto",
    death: Any = None,
    within: Any = None,
    cluster: Any = None,
    strata: Any = None,
    serial: Any = None,
    weights: Any = None,
    draws: int = 10_000,
    seed: int = 0,
    n_jobs: int = 1,
    progress: Switch = "auto",
) -> FateResult:
    """Estimate how a treatment changes a whole curve.

    This is DR-FoS, the doubly robust functional average treatment effect of Testa, Boschi,
    Chiaromonte, Kennedy and Reimherr (2026), doi:10.1515/jci-2025-0045.

    Parameters
    ----------
    formula : str
        ``"Y ~ A | x + z"``: the effect of `A` on `Y`, adjusted for `x` and `z`. A second bar gives
        the propensity its own covariates. ``"Y + W ~ A | x"`` has two outcomes, ``"Y ~ A"`` no
        adjustment, and ``"Y ~ 1 | x"`` is a mean curve. ``"Surv(time, event) ~ A | x"`` compares
        survival curves, ``"Y ~ dose(d) | x"`` has a continuous treatment, and ``"Y ~ A * B"`` main
        effects and interactions. A covariate that names curves adjusts time by time, and a dose may
        be a curve too. ``derivative()``, ``cumulative()``, ``auc()``, ``average()``, ``peak()``,
        ``trough()``, ``peak_time()`` and ``trough_time()`` act on each subject's curve. A formula
        is code: never take one from an untrusted source.
    data : DataFrame
        One row a subject, or a long table. polars and pyarrow tables work too.
    curves : optional
        A scikit-fda object, a subjects × times array, a wide or long table, or a dict of these by
        name. By default the outcome is found in `data`. Surfaces are a subjects × rows × columns
        array with ``grid=(rows, columns)``, or an `FDataGrid` on two coordinates.
    subset : str or array, optional
        The subjects to use: a condition such as ``"age > 50"``, or true or false for each. It cuts
        `data` and `curves` alike.
    id, time : str, optional
        Column names; `id` may list several, which make the key together. `time` makes
        the table that holds the outcome a long one.
    grid : array, int or dict, optional
        The times of an array's columns. With smoothing, where to report: times, or how many. A
        dict gives each outcome its own.
    smooth : {"auto", None, "visits", "subject", "pooled"}
        `"visits"` moves irregular times that gather round a schedule to it, and smooths nothing.
        `"subject"` fits a spline to each subject's visits, and `"pooled"` one to all subjects'
        visits. `"auto"` smooths nothing on a shared schedule; otherwise it is `"pooled"`. Where
        that cannot serve the call, as with `dose()`, and the median subject has 30 visits or
        more, it is `"subject"`, and the summary says why. `"subject"` warns if its bias is large
        beside the standard error.
    penalty : "gcv" or float
        The λ of ``sum (y - f)² + λ ∫ f''²``, on time rescaled to [0, 1]. `"gcv"` lets the data
        choose: by GCV for each subject's spline, and by REML for the effect on pooled visits.
    control : optional
        The treatment's reference level, where its labels do not make that plain. For
        ``Y ~ A * B`` or ``A:B``, a tuple with a level of each.
    estimand : {"ate", "att", "atc", "overlap"}
        The effect on everybody, the treated, the controls, or those who could be in either arm.
    estimator : {"dr", "ipw", "or"}
        Doubly robust, inverse probability weighting, or outcome regression.
    outcome_model : str, regressor, list or dict
        `"ols"` fits least squares in each arm, and `"ancova"` with slopes that the arms share.
        `"logit"` and `"poisson"` are for 0/1 and count curves. For `Surv()` the default is a Cox
        model, and any other is a classifier for the hazard, as for censoring's `dropout_model`. Or
        `"ridge"`, `"forest"`, `"boosting"`, `"mlp"`, `"fungcn"`, a scikit-learn regressor, a list
        of these to stack, or predictions as ``{arm: n × T array}``.
    propensity_model, dropout_model : str, classifier, list, float or array
        For the arm and for being observed: `"logit"`, `"probit"`, `"forest"`, `"boosting"`,
        `"mlp"`, a scikit-learn classifier, a list of these to stack, or known probabilities.
    folds : "auto", int, str or array
        `"auto"` fits the built-in regressions once, to everybody, and corrects each residual
        for its leverage. With any other learner, or with `repeats`, it means five folds. Or give
        the number of folds (1 fits once, without the leverage correction), or a label a subject.
    repeats : int
        How many random splits. Estimates and influence curves are both averaged over them.
    clip : "auto" or float
        The floor on each estimated probability that a score divides by. `"auto"` is that
        probability's mean (for a propensity, the arm's share) over √n, and 0 is none.
    normalize : "auto" or bool
        Scale each arm's weights to mean one (Hájek). `"auto"` does so for `"ipw"` alone.
    missing : {"drop", "raise", "indicator"}
        What to do with subjects who lack a treatment or covariate. `"indicator"` keeps those who
        lack only covariates: it fills in the mean and adds a column that marks them. That is
        valid in a randomised trial; elsewhere, confounding may remain.
    dropout : {"auto", "baseline", "history"}
        What missing outcomes may depend on: the covariates and arm, or earlier outcomes too.
        `"auto"` is `"history"` for pooled visits, and for any gaps in up to 16 shared times. For
        up to 60 it is if most missing values come after their subject's last one, or if earlier
        values clearly predict the gaps.
    death : str or array, optional
        Each subject's time of death, on the scale of the visits and missing for the living; or
        ``"Surv(time, status)"``, if follow-up for death can end early. The fit is then the effect
        on the survivors' mean, and has `survival()` and `composite()`. Without it, a death counts
        as drop-out, and the fit imagines everybody staying alive.
    within : str, list of str or array, optional
        The units within which arms are compared: a person, a pair or a block. Each row, or each
        key of a long table, is then one recording. If each arm has one recording,
        ``id="person", within="person"`` is enough.
    cluster, weights : str or array, optional
        Clusters of dependent subjects, and sampling weights: a column, or one value per subject.
        A list of columns makes the clusters together.
    strata : str or array, optional
        A survey's strata, in which the clusters are nested. Those of a trial's randomisation belong
        among the covariates instead.
    serial : str or array, optional
        The subjects' dates or places in a series, where neighbours are alike.
    draws : int
        The size of each simulation behind the bands and tests.
    seed : int
        Drives the folds, learners and draws, so the same call prints the same table.
    n_jobs : int
        joblib workers for learners other than the built-in ones. The result does not depend on it.
    progress : "auto" or bool
        Show a progress bar for those learners; `"auto"` waits two seconds first.

    Returns
    -------
    FateResult

    Raises
    ------
    FateError
        If the input is ambiguous, or the request has no valid statistics.

    Notes
    -----
    Values given one per subject are matched by label if they are a Series. Otherwise they follow
    the rows of `data`, or the sorted ids if `data` is long.

    Examples
    --------
    >>> from fate.datasets import load_bike
    >>> days, rentals = load_bike()
    >>> fit = fate("rentals ~ bad_weather | C(season) + temp", data=days, curves=rentals)
    >>> bool(fit.params[17] < 0)
    True
    """
    options = Options(
        subset=subset,
        id=id,
        time=time,
        grid=grid,
        smooth=smooth,
        penalty=penalty,
        control=control,
        estimand=estimand,
        estimator=estimator,
        outcome_model=outcome_model,
        propensity_model=propensity_model,
        dropout_model=dropout_model,
        folds=folds,
        repeats=repeats,
        clip=clip,
        normalize=normalize,
        missing=missing,
        dropout=dropout,
        death=death,
        within=within,
        cluster=cluster,
        strata=strata,
        serial=serial,
        weights=weights,
        draws=draws,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    return _fitted(Arguments.of(formula, data, curves, options, caller_scope(), _fitted))


def _fitted(arguments: Arguments) -> FateResult:
    call = arguments.read()
    design = choose_design(call)
    sample, align = build_sample(call, design)
    designs = [design_for_outcome(design, call, sample, outcome) for outcome in sample.outcomes]
    plan = make_plan(call.options, design.learners(call.options, sample, align), sample, align)
    fit = fit_models(sample, designs, plan, call.notes)
    effect = estimate_effect(fit)
    note_worse_balance(fit)
    warn_of_unequal_survival(fit)
    result: FateResult = design.result(replace(fit, arguments=arguments), describe(fit, effect))
    for text in call.notes.warnings:
        warn(text)
    return result
