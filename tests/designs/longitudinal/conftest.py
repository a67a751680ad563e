import pytest

from fate.designs.longitudinal import design
from tests.studies import quiet


@pytest.fixture
def fitted_models(monkeypatch):
    """Takes the arguments of `fate()`, and returns the models behind its fit."""
    fit_longitudinal, kept = design.fit_longitudinal, []

    def keeping(*arguments, **options):
        kept.append(fit_longitudinal(*arguments, **options))
        return kept[-1]

    def fit(*arguments, **options):
        quiet(*arguments, **options)
        return kept[-1]

    monkeypatch.setattr(design, "fit_longitudinal", keeping)
    return fit
