"""Sham treatments on real data: how often the 5% test rejects, and whether the 95% band covers."""

from contextlib import suppress
from functools import partial

import death_studies
import numpy as np
import onset_studies
import real_studies
import within_studies
from common import arguments, covers, print_header, print_row, rate, replicate, width

from fate import FateError

DRAWS = 2000
STUDIES = [
    *real_studies.STUDIES,
    *within_studies.STUDIES,
    *onset_studies.STUDIES,
    *death_studies.STUDIES,
]


def sham_and_effect(design, rng, number):
    """Test one sham, then draw another with an effect added. A refusal leaves its cells empty."""
    row = dict.fromkeys(["rejected", "covered", "width"], np.nan)
    sham, with_effect = design(rng, False), design(rng, True)
    with suppress(FateError):
        row["rejected"] = float(sham.fit(seed=number, draws=DRAWS).test().pvalue < 0.05)
    with suppress(FateError):
        fit = with_effect.fit(seed=number, draws=DRAWS)
        band = fit.conf_band()
        row["covered"] = float(covers(band, with_effect.true_values(fit)).all())
        row["width"] = width(band)
    return row


def label(study):
    return f"{study.name} (held out)" if study.held_out else study.name


def shams_table(options):
    """Rates are among the fits that were not refused. Widths are with the effect added."""
    print_header(
        "Study",
        "Source",
        "Subjects",
        "Shams rejected",
        "Coverage of an added effect",
        "Median width",
        "Refused: shams, effects",
    )
    for study in STUDIES:
        if options.only in label(study):
            runs = replicate(partial(sham_and_effect, study.design), study.name, options)
            print_row(
                label(study),
                study.source,
                study.subjects,
                rate_among_fitted(runs.rejected),
                rate_among_fitted(runs.covered),
                f"{runs.width.median():.3g}",
                f"{runs.rejected.isna().sum()}, {runs.covered.isna().sum()}",
            )


def beside_spm1d(study, rng, number):
    """The first table's shams. The critical value is the half-width in standard errors."""
    sham = study.design(rng, False)
    treated = sham.data["A"].to_numpy() == 1
    t_curve = study.t_test(sham.curves[treated], sham.curves[~treated])
    random_field = t_curve.inference(0.05, two_tailed=True)
    row = dict.fromkeys(["rejected", "critical_value", "largest_t"], np.nan)
    with suppress(FateError):
        fit = sham.fit(seed=number, draws=DRAWS)
        band = fit.conf_band()
        row["rejected"] = float(fit.test().pvalue < 0.05)
        row["critical_value"] = ((band["upper"] - band["lower"]) / (2 * fit.bse)).median()
        row["largest_t"] = fit.tvalues.abs().max()
    return row | {"spm1d_rejected": random_field.h0reject, "threshold": random_field.zstar}


def spm1d_table(options):
    print_header(
        "Study",
        "fate rejects",
        "Its median critical value",
        "spm1d rejects",
        "Its median threshold",
        "95th percentile of the shams' largest absolute t",
    )
    for study in STUDIES:
        if study.t_test and options.only in label(study):
            runs = replicate(partial(beside_spm1d, study), study.name, options)
            print_row(
                label(study),
                rate_among_fitted(runs.rejected),
                f"{runs.critical_value.median():.2f}",
                rate(runs.spm1d_rejected),
                f"{runs.threshold.median():.2f}",
                f"{runs.largest_t.quantile(0.95):.2f}",
            )


def sign_flips_table(options):
    print_header("Pairs", "fate's mean critical value", "The exact one", "Their ratio")
    for name, pairs in within_studies.PAIRS.items():
        if options.only in name:
            runs = replicate(partial(within_studies.critical_values, pairs), name, options)
            ours, exact = runs.ours.mean(), runs.exact.mean()
            print_row(name, f"{ours:.2f}", f"{exact:.2f}", f"{ours / exact:.2f}")


def rate_among_fitted(hits):
    return rate(hits.dropna()) if hits.notna().any() else "all refused"


TABLES = {"shams": shams_table, "spm1d": spm1d_table, "signs": sign_flips_table}

if __name__ == "__main__":
    chosen = arguments(__doc__, TABLES, replications=1000)
    for table in chosen.tables:
        TABLES[table](chosen)
