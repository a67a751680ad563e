"""Small simulated studies, and comparisons between fits."""

import re
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from fate import FateError, FateWarning, fate

FORMULA = "Y ~ A | x + z"


def study(n=200, times=6, seed=0, arms=2):
    """Subjects, and a wide table of curves on [0, 1]. The effect is `1 + t + x t` per arm."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, times)
    x, z = rng.uniform(-1.5, 1.5, n), rng.normal(size=n)
    a = (np.outer(0.6 * x, [0, 1, -1, 0.5][:arms]) + rng.gumbel(size=(n, arms))).argmax(axis=1)
    noise = rng.normal(size=(n, 1)) + rng.normal(size=(n, times)) / 2
    y = np.outer(x, 1 + t) + z[:, None] ** 2 / 2 + a[:, None] * (1 + t + np.outer(x, t)) + noise
    data = pd.DataFrame({"x": x, "z": z, "A": a, "g": rng.choice(["u", "v"], n)})
    return data, pd.DataFrame(y, columns=t)


def with_gaps(curves, data, kind, seed=0):
    """`kind` is "cells" (at random), "leaving" (for good), or "whole" (entire curves)."""
    rng, shape = np.random.default_rng(seed), curves.shape
    seen = rng.random(shape) < expit(1.2 + 0.5 * data[["x"]].to_numpy())
    if kind == "leaving":
        seen[:, 0] = True
        seen = np.logical_and.accumulate(seen, axis=1)
    return curves.where(np.tile(seen[:, :1], shape[1]) if kind == "whole" else seen)


def visits(n=300, each=6, seed=0, arms=2):
    """A long table with irregular visits. The effect is sin(2πt) per arm."""
    rng = np.random.default_rng(seed)
    data = study(n, seed=seed, arms=arms)[0].assign(id=np.arange(n))
    long = data.loc[data.index.repeat(each)].reset_index(drop=True)
    long["t"] = ((np.arange(each) + rng.random((n, each))) / each).ravel()
    noise = rng.normal(size=n).repeat(each) / 2 + rng.normal(size=n * each) / 2
    return long.assign(Y=long.x + long.A * np.sin(2 * np.pi * long.t) + noise)


def quiet(*arguments, **options):
    """A fit whose warnings are beside the test's point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FateWarning)
        return fate(*arguments, **options)


def assert_same(a, b, tolerance=1e-8):
    for name in ("params", "bse"):
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), tolerance, tolerance)
    np.testing.assert_allclose(a.conf_band(), b.conf_band(), 1e-5, 1e-5)


def assert_derives(derived, refitted, tolerance=1e-8):
    """A derived estimate's skewness comes from its parts', so its band is only close."""
    for name in ("params", "bse"):
        np.testing.assert_allclose(
            getattr(derived, name), getattr(refitted, name), tolerance, tolerance
        )
    apart = np.abs(derived.conf_band().to_numpy() - refitted.conf_band().to_numpy())
    assert (0.03 * refitted.bse.to_numpy() >= apart.T).all()


def words(report):
    """A summary's text, without its line breaks."""
    summary = report if hasattr(report, "as_text") else report.summary()
    return " ".join(summary.as_text().split())


def advice(pattern, call):
    """What `pattern`'s group finds in the call's refusal, warnings or notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            said = words(call())
        except FateError as error:
            said = str(error)
    said = " ".join([*(str(warning.message) for warning in caught), said])
    match = re.search(pattern, said)
    assert match, said
    return match[1]


def as_options(text):
    """Such as "id='a', time='b'", from a message."""
    return eval(f"dict({text})")
