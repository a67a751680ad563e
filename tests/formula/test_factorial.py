"""`Y ~ A:B` against one treatment that numbers the combinations."""

import numpy as np
import pytest

from fate import FateError, fate
from tests.studies import assert_same, study, words

CELLS = [(0, 0), (0, 1), (1, 0), (1, 1)]
DATA, CURVES = study(400, 4, arms=4)
DATA = DATA.assign(cell=DATA.A, A=DATA.A // 2, B=DATA.A % 2)


def crossed(data=DATA, treatment="A:B", **options):
    return fate(f"Y ~ {treatment} | x", data, CURVES.loc[data.index], **options)


def test_each_combination_is_an_arm():
    fit, twin = crossed(), crossed(treatment="cell")
    assert_same(fit, twin)
    assert list(fit.tidy().contrast.unique()) == CELLS[1:]
    assert "A:B: each vs (0, 0)" in words(fit)
    for j, cell in enumerate(CELLS):
        assert_same(fit.arm(cell), twin.arm(j))
    assert_same(fit[(1, 1)], twin[3])
    assert_same(fit.by("g")[(1, 0), "u"], twin.by("g")[2, "u"])
    assert_same(fit.arm((True, np.int64(0))), twin.arm(2))


def test_each_treatment_has_its_own_control():
    data = DATA.assign(A=np.where(DATA.A, "aspirin", "placebo"), B=np.where(DATA.B, "b", "c"))
    assert_same(crossed(data, control=(None, "C")), crossed())
    assert_same(crossed(data, "A:I(B == 'b')"), crossed())
    fit = crossed(data, control=("aspirin", "b"))
    np.testing.assert_allclose(
        fit.params.iloc[-4:], crossed(treatment="cell", control=3)[0].params, 1e-6
    )
    with pytest.raises(FateError, match="Which arm of 'B' is the control"):
        crossed(data)


def test_known_probabilities_by_combination():
    probabilities = [0.23, 0.24, 0.26, 0.27]
    fit = crossed(propensity_model=dict(zip(CELLS, probabilities, strict=True)))
    assert_same(fit, crossed(treatment="cell", propensity_model=dict(enumerate(probabilities))))


def test_a_subject_who_lacks_either_is_dropped():
    fit = crossed(DATA.assign(B=DATA.B.mask(DATA.index < 2)))
    assert list(fit.dropped.reason) == ["missing B"] * 2
    assert_same(fit, crossed(DATA[2:]))


def test_an_empty_combination_is_no_arm():
    data = DATA[DATA.cell < 3]
    assert_same(crossed(data), crossed(data, "cell"))
    assert "1 combination that no subject has: (1, 1)" in words(crossed(data))
    with pytest.raises(FateError, match=r"No subject has A:B = \(1, 1\).*control="):
        crossed(data, control=(1, 1))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Y ~ A:B", {"control": 0}, "tuple with a level for each of 'A', 'B'"),
        ("Y ~ A:B", {"control": (0, 2)}, "names 2, but the levels are 0, 1"),
        ("Y ~ A:A", {}, "twice"),
        ("Y ~ A + B + A:B", {}, r"factorial study, write A \* B\."),
        ("Y ~ A * B:g", {}, "with '.' alone"),
        ("Y ~ A * B * g * I(x > 0)", {}, "two or 3 treatments"),
        ("Y ~ A * I(cell == 3)", {}, r"none of \(0, True\). Write A:I"),
        ("Y ~ A:B | B", {}, "belongs to the treatment"),
        ("Y ~ A:x", {}, "looks continuous"),
        ("Y ~ cell:I(x > 0):I(z > 0)", {}, "16 combinations"),
    ],
)
def test_errors(formula, options, message):
    with pytest.raises(FateError, match=message):
        fate(formula, DATA, CURVES, **options)
