"""Warns when smoothing each subject has visibly flattened the effect.

A subject's spline is `S y`, so its bias is `-(I - S) E[y]`: minus the mean of its residuals. The
bias of an effect on the splines is therefore minus the effect on their residuals. That is estimated
by least squares on the treatment and the covariates, in each of some equal bins of time.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from fate._arrays import Floats, safe_divide, sum_of_squares
from fate.data.curves.panel import Panel
from fate.data.curves.splines import SubjectSplines
from fate.data.sample.reader import Reader
from fate.data.sample.sample import Sample
from fate.data.sample.treatment import Contrast
from fate.engine.fit import Fit
from fate.estimates.captions import captions
from fate.estimates.curve import Curve

# Rules of thumb, which only decide whether to warn.
_BINS = 20
_LEVEL = 0.02  # of the test that there is no bias, shared among a fit's curves
_LARGE_BIAS = 0.5  # in standard errors; it takes a 95% interval's coverage to 92%


def warn_of_smoother_bias(fit: Fit, curves: Sequence[Curve]) -> None:
    """`curves` has one for each outcome and contrast, in that order."""
    sample = fit.sample
    contrasts, dependence = sample.subjects.treatment.contrasts(), sample.subjects.dependence
    for j, panel in enumerate(sample.outcomes):
        if not isinstance(panel, Panel) or panel.smoothing.method != "subject":
            continue
        times, effects, influences = _effects_on_residuals(sample, panel, contrasts)
        of_outcome = curves[j * len(contrasts) : (j + 1) * len(contrasts)]
        for curve, effect, influence in zip(of_outcome, effects, influences, strict=True):
            by_unit = dependence.units(influence)
            if _pvalue(effect, by_unit) > _LEVEL / len(curves):
                continue
            curve_se = dependence.standard_error(curve.influence)
            se = np.interp(times, curve.times, curve_se)
            # The bias less its own standard error, so that noise alone does not make it large.
            ratio = safe_divide(np.abs(effect) - np.sqrt(sum_of_squares(by_unit)), se)
            if ratio[worst := ratio.argmax()] > _LARGE_BIAS:
                nearest = int(np.abs(curve.times - times[worst]).argmin())
                fit.notes.warn(
                    f"{panel.name}: smoothing each subject biases the estimate by about "
                    f"{-effect[worst]:.2g} near {captions(curve).time_text(nearest)}, where its "
                    f"standard error is {se[worst]:.2g}. The band does not allow for that. "
                    f"Use {_remedy(fit.designs[j])}."
                )
                break


def _remedy(reader: Reader) -> str:
    return (
        "a smaller penalty=" if reader.why_not_pooled else "smooth='pooled', or a smaller penalty="
    )


def _effects_on_residuals(
    sample: Sample, panel: Panel, contrasts: Sequence[Contrast]
) -> tuple[Floats, Floats, Floats]:
    """The bins' centres, the effects (contrasts × bins), and their terms (contrasts × n × bins).

    Only bins within the reported times count. The terms are those of a score test: they use the
    residuals of the regression with no effect, which keeps the test's level in a small sample.
    """
    visits = panel.record.visits()
    residuals = visits.values - SubjectSplines(visits).at_visits(panel.smoothing.penalty or 0)[0]
    residuals[np.abs(residuals) < 1e-9 * np.ptp(visits.values)] = 0  # rounding is no bias
    start, width = visits.time.min(), np.ptp(visits.time) / _BINS
    centres = start + width * (np.arange(_BINS) + 0.5)
    in_bin = np.minimum((visits.time - start) // width, _BINS - 1).astype(int)
    cell, shape = visits.subject * _BINS + in_bin, (sample.n, _BINS)
    counts = np.bincount(cell, minlength=sample.n * _BINS).reshape(shape)
    totals = np.bincount(cell, residuals, counts.size).astype(float)
    means = safe_divide(totals.reshape(shape), counts * 1.0)

    covariates = sample.outcome_covariates.basis[:, 1:]
    x = np.column_stack([sample.subjects.treatment.regressors, covariates])
    c = np.array([[each.coefficients.get(k, 0) for k in range(x.shape[1])] for each in contrasts])
    effects, terms = np.zeros((len(c), _BINS)), np.zeros((len(c), *shape))
    reported = (centres >= panel.times[0] - width) & (centres <= panel.times[-1] + width)
    for b in np.flatnonzero(reported):
        root_weight = np.sqrt(sample.weights * counts[:, b])
        design, y = x * root_weight[:, None], means[:, b] * root_weight
        solver = np.linalg.pinv(design.T @ design, 1e-10, hermitian=True) @ design.T
        residual, leverage = y - design @ (solver @ y), np.einsum("ik,ki->i", design, solver)
        for k, loadings in enumerate(c @ solver):  # the effect is `loadings @ y`
            if not np.allclose(loadings @ design, c[k], atol=1e-6):
                continue  # as when an arm has no visit in this bin
            effects[k, b], size = loadings @ y, loadings @ loadings
            null_residual = residual + loadings * effects[k, b] / size
            null_leverage = leverage - loadings**2 / size
            terms[k, :, b] = loadings * null_residual / np.sqrt(np.maximum(1 - null_leverage, 1e-6))
    return centres, effects, terms


def _pvalue(effect: Floats, by_unit: Floats) -> float:
    """The p-value of the bins' sum of squared z statistics, by Satterthwaite's chi-squared."""
    se = np.sqrt(sum_of_squares(by_unit))
    if not (bins := np.count_nonzero(se)):
        return 1.0
    z, standardised = effect[se > 0] / se[se > 0], by_unit[:, se > 0] / se[se > 0]
    scale = np.square(standardised.T @ standardised).sum() / bins
    return float(special.chdtrc(bins / scale, z @ z / scale))
