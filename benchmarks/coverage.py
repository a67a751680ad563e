"""Whole-curve coverage of the 95% bands, and the size and power of the tests."""

from dataclasses import replace
from functools import partial

import absent_studies
import death_studies
import designs as d
import event_studies
import hard_studies
import numpy as np
import onset_studies
import peak_studies
import predictor_studies
import small_studies
import wider_studies
from common import arguments, covers, print_header, print_row, rate, replicate, width

from fate import FateError

BANDS = ("sup-t", "multiplier", "fast-fair", "gp-quantile")
POWER_SHIFT = 2.5  # standard errors

MODELS = {
    "Paper's explicit design, white noise": partial(d.paper, kind="white"),
    "Paper's explicit design, Matérn noise": partial(d.paper, kind="matern"),
    "One confounder, both models right": d.one_confounder,
    "Outcome model wrong": partial(d.one_confounder, wrong="outcome"),
    "Propensity wrong": partial(d.one_confounder, wrong="weights"),
    "Outcome model wrong, `folds=5`": partial(d.one_confounder, wrong="outcome", folds=5),
    "Propensity wrong, `folds=5`": partial(d.one_confounder, wrong="weights", folds=5),
    "Outcome model wrong, `folds=1`": partial(d.one_confounder, wrong="outcome", folds=1),
    "Propensity wrong, `folds=1`": partial(d.one_confounder, wrong="weights", folds=1),
    'Both right, `estimator="ipw"`': partial(d.one_confounder, estimator="ipw"),
    'Both right, `estimator="or"`': partial(d.one_confounder, estimator="or"),
    "Both right, `repeats=3`": partial(d.one_confounder, repeats=3),
}
INFERENCE = {
    "n = 60, smooth": partial(d.dense, n=60),
    "n = 60, white": partial(d.dense, n=60, kind="white"),
    "n = 200, smooth": partial(d.dense, n=200),
    "n = 200, skewed": partial(d.dense, n=200, kind="skewed"),
    "n = 200, 0/1 curves": partial(d.dense, n=200, kind="binary"),
    "n = 1,000, smooth": partial(d.dense, n=1000),
    "n = 1,000, white": partial(d.dense, n=1000, kind="white"),
    "n = 1,000, skewed": partial(d.dense, n=1000, kind="skewed"),
    "n = 1,000, jumps": partial(d.dense, n=1000, shape="jumps"),
    "n = 1,000, 0/1 curves": partial(d.dense, n=1000, kind="binary"),
    "27 treated of 1,000, smooth": partial(d.dense, n=1000, intercept=-3.8),
    "27 treated of 1,000, white": partial(d.dense, n=1000, intercept=-3.8, kind="white"),
    "27 treated of 1,000, skewed": partial(d.dense, n=1000, intercept=-3.8, kind="skewed"),
    "27 treated at random, skewed": partial(
        d.dense, n=1000, intercept=-3.6, slope=0, kind="skewed"
    ),
    "Weak overlap, n = 1,000": partial(d.dense, n=1000, slope=2.0),
}
SPARSE = {
    "Visits in waves": d.sparse,
    "Visits at random": partial(d.sparse, visits="random"),
    "Visits in waves, n = 200": partial(d.sparse, n=200),
    "A sharp peak": partial(d.sparse, shape="peak"),
    "A rise to a plateau": partial(d.sparse, shape="plateau"),
    "Attendance depends on x and the arm": partial(d.sparse, attendance=True),
    "The same, outcome model wrong": partial(d.sparse, attendance=True, wrong="outcome"),
    "The same, propensity and attendance wrong": partial(
        d.sparse, attendance=True, wrong="weights"
    ),
}
_BY_COVARIATES = partial(d.waves, leaving="baseline", dropout="baseline")
_BY_VALUES = partial(d.waves, leaving="history")
DROPOUT = {
    "On x and the arm": partial(d.waves, leaving="baseline"),
    'On x and the arm, `dropout="baseline"`': _BY_COVARIATES,
    'The same, outcome model wrong, `dropout="baseline"`': partial(_BY_COVARIATES, wrong="outcome"),
    'The same, weights wrong, `dropout="baseline"`': partial(_BY_COVARIATES, wrong="weights"),
    "On the last value": _BY_VALUES,
    "The same, outcome model wrong": partial(_BY_VALUES, wrong="outcome"),
    "The same, propensity wrong": partial(_BY_VALUES, wrong="weights"),
    "With a large early effect": partial(_BY_VALUES, early=True),
    'The same, `dropout="baseline"` (invalid)': partial(_BY_VALUES, early=True, dropout="baseline"),
}
STUDIES = {
    **{
        f'`estimand="{e}"`': partial(d.tilted, estimand=e) for e in ("ate", "att", "atc", "overlap")
    },
    "Three arms, jointly": d.three_arms,
    "30 unequal clusters, treated within": partial(d.clustered, between=False),
    "30 unequal clusters, treated whole": partial(d.clustered, between=True),
    "Informative weights": d.surveyed,
    "Three subgroups, jointly": d.subgroups,
    "A projection's three terms, jointly": partial(d.subgroups, project=True),
}


def default_band(design, rng, number):
    study = design(rng)
    fit = study.fit(seed=number)
    truth, band = study.true_values(fit), fit.conf_band(**study.band)
    error = fit.params.to_numpy() - truth
    reach = width(band.where(np.isfinite(band), fit.params, axis=0))  # a one-sided band's own side
    return {"covered": covers(band, truth).all(), "width": reach, "error": error}


def beside_the_paper(design, rng, number):
    """The paper's recipe: smooth each subject, fill the curve in, and take pointwise quantiles."""
    from fate import smooth_curves

    study = design(rng)
    row = default_band(lambda _: study, rng, number)
    grid, long = study.options["grid"], "id" in study.options
    where = {"id": "id", "time": "t"} if long else {}
    study.curves = smooth_curves(study.curves, grid=grid, extrapolate="constant", **where)
    if long:  # somebody who never came has no curve to fill in
        study.data = study.data[study.data["id"].isin(study.curves.sample_names)]
    study.options = {"id": "id"} if long else {}
    fit = study.fit(seed=number)
    truth = study.true_values(fit)
    return row | {
        "paper": covers(fit.conf_band(method="gp-quantile"), truth).all(),
        "paper_error": fit.params.to_numpy() - truth,
    }


def largest_bias(errors):
    size = max(map(len, errors))
    return f"{np.abs(np.mean([e for e in errors if len(e) == size], axis=0)).max():.3f}"


def coverage_table(designs, options, paper=False):
    extra = ("Paper's recipe: coverage", "Its largest bias") if paper else ()
    print_header("Design", "Coverage", "Mean width", "Largest bias", *extra)
    for name, design in designs.items():
        if options.only in name:
            measure = partial(beside_the_paper if paper else default_band, design)
            runs = replicate(measure, name, options)
            extra = (rate(runs.paper), largest_bias(runs.paper_error)) if paper else ()
            print_row(
                name,
                rate(runs.covered),
                f"{runs.width.mean():.2f}",
                largest_bias(runs.error),
                *extra,
            )


def plain_table(designs, options):
    """For designs whose times differ from one replication to the next."""
    print_header("Design", "Coverage", "Mean width")
    for name, design in designs.items():
        if options.only in name:
            runs = replicate(partial(default_band, design), name, options)
            print_row(name, rate(runs.covered), f"{runs.width.mean():.2f}")


def every_method(design, rng, number):
    study = design(rng)
    fit = study.fit(seed=number)
    truth, row = study.true_values(fit), {}
    for method in BANDS:
        band = fit.conf_band(method=method)
        row[method], row[f"{method} width"] = covers(band, truth).all(), width(band)
    shifted = truth - POWER_SHIFT * fit.bse.mean()
    for method in ("sup", "l2"):
        row[f"{method} size"] = fit.test(method, truth).pvalue < 0.05
        row[f"{method} power"] = fit.test(method, shifted).pvalue < 0.05
    text = fit.summary().extra_txt or ""
    return row | {"warned": "carry the estimate" in text or "Weak overlap" in text}


def methods_table(options):
    tests = [f"{method} {what}" for method in ("sup", "l2") for what in ("size", "power")]
    print_header("Design", *BANDS, *tests, "Warned")
    for name, design in INFERENCE.items():
        if options.only in name:
            runs = replicate(partial(every_method, design), name, options)
            bands = [f"{rate(runs[band])} ({runs[band + ' width'].mean():.2f})" for band in BANDS]
            print_row(name, *bands, *(f"{runs[test].mean():.3f}" for test in [*tests, "warned"]))


def beside_an_ancova(design, rng, number):
    study = design(rng)
    fit = study.fit(seed=number)
    shifted = replace(study, curves=study.curves + 0.5)  # so that 0/1 curves get no score interval
    ancova = shifted.fit(seed=number, outcome_model="ancova", estimator="or")
    truth, band = study.true_values(fit), fit.conf_band()
    # The usual ANCOVA makes no allowance for skew, so both its sides are the shorter one.
    reach = ancova.conf_band().sub(ancova.params, axis=0).abs().min(axis=1)
    return {
        "covered": covers(band, truth).all(),
        "width": width(band),
        "ancova": ((ancova.params - truth).abs() <= reach).all(),
        "ancova_width": 2 * reach.mean(),
        "l2": fit.test("l2", truth).pvalue < 0.05,
    }


def small_table(options):
    print_header("Design", "Coverage", "Width over the ANCOVA's", "ANCOVA's coverage", "l2 size")
    for name, design in small_studies.DESIGNS.items():
        if options.only in name:
            runs = replicate(partial(beside_an_ancova, design), name, options)
            relative = runs.width.median() / runs.ancova_width.median()
            rates = (f"{runs[column].mean():.3f}" for column in ("ancova", "l2"))
            print_row(name, rate(runs.covered), f"{relative:.2f}", *rates)


def intervalwise(design, rng, number):
    p = design(rng).fit(seed=number, draws=2000).intervalwise_pvalues()
    return {"false": (p[p.index <= 0.5] < 0.05).any(), "found": (p[p.index > 0.5] < 0.05).mean()}


def intervalwise_table(options):
    print_header(
        "Design", "Any rejection in the half with no effect", "Share of the other half found"
    )
    for n in (200, 1000):
        for kind in ("smooth", "white"):
            design, name = partial(d.dense, n=n, kind=kind, shape="late"), f"n = {n:,}, {kind}"
            runs = replicate(partial(intervalwise, design), name, options)
            print_row(name, rate(runs["false"]), f"{runs.found.mean():.2f}")


def band_or_refusal(design, rng, number):
    study = design(rng)
    try:
        fit = study.fit(seed=number, draws=2000)
        band = fit.conf_band()
    except FateError:
        return {"refused": True}
    row = {"refused": False, "covered": covers(band, study.true_values(fit)).all()}
    if ancova_width := hard_studies.ANCOVA_WIDTHS.get(design):
        row["ancova_width"] = ancova_width(study, rng)
    return row | {"width": width(band)}


def hard_table(options):
    """Every column but the last is among the studies that were not refused."""
    print_header(
        "Design",
        "Coverage",
        "Median width",
        "Width over the ANCOVA's",
        "Share over three times the median width",
        "Refused",
    )
    for name, design in hard_studies.DESIGNS.items():
        if options.only not in name:
            continue
        runs = replicate(partial(band_or_refusal, design), name, options)
        fitted = runs[~runs.refused]
        if fitted.empty:
            print_row(name, "", "", "", "", len(runs))
            continue
        median = fitted.width.median()
        print_row(
            name,
            rate(fitted.covered.astype(bool)),
            f"{median:.2f}",
            f"{median / fitted.ancova_width.median():.2f}" if "ancova_width" in fitted else "",
            f"{(fitted.width > 3 * median).mean():.3f}",
            runs.refused.sum(),
        )


TABLES = {
    "small": small_table,
    "models": partial(coverage_table, MODELS),
    "methods": methods_table,
    "intervalwise": intervalwise_table,
    "sparse": partial(coverage_table, SPARSE, paper=True),
    "dropout": partial(coverage_table, DROPOUT, paper=True),
    "studies": partial(coverage_table, STUDIES),
    "events": partial(plain_table, event_studies.DESIGNS),
    "wider": partial(plain_table, wider_studies.DESIGNS),
    "predictors": partial(plain_table, predictor_studies.DESIGNS),
    "absent": partial(plain_table, absent_studies.DESIGNS),
    "onset": partial(plain_table, onset_studies.DESIGNS),
    "deaths": death_studies.deaths_table,
    "peaks": peak_studies.peaks_table,
    "hard": hard_table,
}

if __name__ == "__main__":
    chosen = arguments(__doc__, TABLES, replications=1000)
    for table in chosen.tables:
        TABLES[table](chosen)
