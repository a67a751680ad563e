import pytest


@pytest.fixture
def unshaped(monkeypatch):
    """The mean score as it is, before it is clipped and made monotone."""
    monkeypatch.setattr("fate.designs.survival.fitted.monotone", lambda values, at_risk: values)
