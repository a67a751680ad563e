"""Habits from R. Each message's advice is followed to the letter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fate import FateError, fate
from tests.studies import advice, as_options, assert_same, study, words
from tests.twins import from_long, long_table


@pytest.fixture
def table():
    data, curves = study()
    rng = np.random.default_rng(1)
    return data.assign(
        y=curves[0.0],
        conc=np.exp(3 + curves[0.0] / 4),
        site=data.index % 20,
        years=rng.uniform(1, 3, len(data)),
        status=rng.integers(3, size=len(data)),
    )


@pytest.mark.parametrize(
    ("term", "same_as"),
    [
        ("strata(g)", "g"),
        ("survival::strata(g)", "g"),
        ("s(z)", "ns(z, df=4)"),
        ("s(z, k=5)", "ns(z, df=4)"),
        ("rcs(z, 5)", "ns(z, df=4)"),
    ],
)
def test_a_term_with_another_name(table, term, same_as):
    written = advice(r"Write (\w+\(.*?\))", lambda: fate(f"y ~ A | x + {term}", table))
    assert_same(fate(f"y ~ A | x + {written}", table), fate(f"y ~ A | x + {same_as}", table))


@pytest.mark.parametrize(
    ("formula", "option"),
    [
        ("y ~ A | x + cluster(site)", "cluster"),
        ("y ~ A + cluster(site) | x", "cluster"),
        ("y ~ A | x + (1 | site)", "cluster"),
        ("y ~ A + (1 + x | site)", "within"),
        ("y ~ A + Error(site/A)", "within"),
    ],
)
def test_a_term_that_is_an_argument(table, formula, option):
    options = as_options(advice(rf"({option}='\w+')", lambda: fate(formula, table)))
    assert_same(fate("y ~ A | x", table, **options), fate("y ~ A | x", table, **{option: "site"}))


def test_an_offset_leads_to_the_rate(table):
    outcome = advice(r"the outcome (.*)\.", lambda: fate("conc ~ A | offset(log(years))", table))
    rates = (table.conc / table.years).groupby(table.A).mean()
    assert_allclose(fate(f"{outcome} ~ A", table).ratio().params, rates[1] / rates[0])


@pytest.mark.parametrize("formula", ["Y ~ A * t | x", "Y ~ A + t + A:t + x", "Y ~ C(t) * A | x"])
def test_time_in_the_formula_leads_to_the_formula_without(formula):
    written = advice(r"Write '(.*)'", lambda: from_long(long_table(), formula))
    assert_same(from_long(long_table(), written), from_long(long_table(), "Y ~ A | x"))


def test_a_random_effect_of_the_id_is_only_taken_out():
    with pytest.raises(FateError, match="Take it out: fate allows"):
        from_long(long_table(), "Y ~ A | x + (t | id)")


def test_logic_and_the_callers_own_functions_are_left_alone(table):
    def s(x):
        return x**2

    assert_same(fate("y ~ A | s(z)", table), fate("y ~ A | I(z^2)", table))
    either = table.assign(either=(table.x > 0) | (table.z > 0))
    assert_same(fate("y ~ A | I(x > 0 | z > 0)", table), fate("y ~ A | either", either))


@pytest.mark.parametrize(
    ("outcome", "method"),
    [
        ("log(conc)", "ratio"),
        ("log10(conc)", "ratio"),
        ("log10(conc)", "exp"),
        ("log2(conc)", "exp"),
    ],
)
def test_a_logged_outcome_leads_to_the_geometric_ratio(table, outcome, method):
    fit = fate(f"{outcome} ~ A", table)
    code = advice(r"write (\S.*?exp\(\))\.", getattr(fit, method))
    means = np.log(table.conc).groupby(table.A).mean()
    assert_allclose(eval(code, {"fit": fit, "np": np}).params, np.exp(means[1] - means[0]))


def test_a_third_code_leads_to_competing_risks(table):
    censored = fate("Surv(years, status == 1) ~ A", table)
    outcome = advice(r"write (Surv\(.*?\))", lambda: censored)
    assert_same(fate(f"{outcome} ~ A", table), fate("Surv(years, status, cause=1) ~ A", table))
    assert "competing" not in words(fate("Surv(years, status > 0) ~ A", table))


def test_a_component_inside_a_spline(table):
    before = study(seed=3)[1].to_numpy()
    centred = before - before.mean(axis=0)
    root = np.sqrt([1, 2, 2, 2, 2, 1])  # of the trapezoid rule's weights
    score = np.linalg.svd(centred * root, full_matrices=False)[0][:, 0]
    found = fate("y ~ A | ns(fpc(before, 1), 3)", table, {"before": before})
    assert_same(found, fate("y ~ A | ns(score, 3)", table.assign(score=score)), 1e-6)
