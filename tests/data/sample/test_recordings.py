"""Tables of the same people under several conditions, and the advice that leads to `within=`."""

import numpy as np
import pytest

from fate import FateError, FateWarning, fate
from tests.designs.within.test_within import recordings
from tests.studies import assert_same, words


def long_table(data, curves):
    return data.join(curves).melt(list(data), var_name="t", value_name="Y").astype({"t": float})


DATA, CURVES = recordings(12)
EXPECTED = fate("Y ~ A", DATA, CURVES, within="person")
TRIALS, TRIAL_CURVES = recordings(12, trials=4)
TRIALS["trial"] = TRIALS.groupby("person").cumcount()


@pytest.mark.parametrize("id", [None, "person", ["person", "A"]])
def test_the_person_is_key_enough_if_each_arm_has_one_recording(id):
    assert_same(fate("Y ~ A", long_table(DATA, CURVES), id=id, time="t", within="person"), EXPECTED)
    assert_same(fate("Y ~ A", DATA, CURVES.to_numpy(), id=id, within="person"), EXPECTED)


@pytest.mark.parametrize("numbered_within", [["person"], ["person", "A"]])
@pytest.mark.parametrize("id", ["trial", ["person", "trial"]])
def test_trials_may_be_numbered_afresh(numbered_within, id):
    data = TRIALS.assign(trial=TRIALS.groupby(numbered_within).cumcount())
    fit = fate("Y ~ A | x", long_table(data, TRIAL_CURVES), id=id, time="t", within="person")
    assert_same(fit, fate("Y ~ A | x", TRIALS, TRIAL_CURVES, within="person"))


@pytest.mark.parametrize("option", ["within", "cluster"])
def test_several_columns_make_the_unit(option):
    data = DATA.assign(site=DATA.person // 4, number=DATA.person % 4)
    fit = fate("Y ~ A", data, CURVES, **{option: ["site", "number"]})
    assert_same(fit, EXPECTED)
    assert "12 (site, number)" in words(fit)
    data.loc[0, "site"] = np.nan
    assert list(fate("Y ~ A", data, CURVES, **{option: ["site", "number"]}).dropped.index) == [0]


def test_a_treatment_that_varies_within_an_id_is_refused_with_within():
    with pytest.raises(FateError, match="add within='person'"):
        fate("Y ~ A", long_table(DATA, CURVES), id="person", time="t")
    with pytest.raises(FateError, match="add within='person'"):
        fate("Y ~ A", DATA, CURVES.to_numpy(), id="person")


@pytest.mark.parametrize("occasion", ["A", "trial", "k"])
def test_a_treatment_that_varies_within_part_of_a_key_warns(occasion):
    data, curves = (
        (DATA, CURVES) if occasion == "A" else (TRIALS.assign(k=TRIALS.trial), TRIAL_CURVES)
    )
    with pytest.warns(FateWarning, match="pass within='person'"):
        fate("Y ~ A", long_table(data, curves), id=[occasion, "person"], time="t")


def test_patients_numbered_within_centres_get_no_such_warning():
    data = TRIALS.rename(columns={"person": "centre", "trial": "patient"})
    noise = TRIAL_CURVES * 0 + np.random.default_rng(0).normal(size=TRIAL_CURVES.shape)
    assert "within=" not in words(
        fate("Y ~ A", long_table(data, noise), id=["centre", "patient"], time="t")
    )
