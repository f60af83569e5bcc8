import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

from ifepanel import IFELogit, datasets, simulate

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("IFEPANEL_EXAMPLES", "8")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def _binary():
    return simulate.panel(60, 40, n_factors=1, x_sd=1.0, strength=1.3, missing=0.1, seed=1).data


@pytest.fixture
def binary(_binary):
    """A small unbalanced logit panel with one factor."""
    return _binary.copy()


@pytest.fixture(scope="session")
def logit_fit(_binary):
    return IFELogit.from_formula("y ~ x1 + x2 + x3", _binary).fit()


@pytest.fixture(scope="session")
def firms():
    return datasets.firm_panel()
