"""Large arrays are reused within a fit, but only once nothing refers to them."""

import pickle

import numpy as np
import pytest
from helpers import assert_same_fit, build, data_for

from ifepanel import _allocation
from ifepanel._allocation import empty, recycling


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(_allocation, "_KEPT_BYTES", 100)


@pytest.mark.parametrize(
    "view",
    [lambda a: a[3:], lambda a: a.reshape(10, -1).T[1:], lambda a: a[::2].view(int), memoryview],
)
def test_a_view_keeps_its_memory(view, all_are_large):
    with recycling():
        first = empty(100)
        first[:] = 1
        address, kept = first.ctypes.data, view(first)
        before = np.array(kept)
        del first
        second = empty(100)
        second[:] = 2
        np.testing.assert_array_equal(kept, before)
        del kept
        assert empty(200, np.float32).ctypes.data == address


def test_results_outlive_the_recycling(monkeypatch):
    model = build("IFELogit", data_for("IFELogit", missing=0.1), entity_effects=True)
    expected = model.fit()
    monkeypatch.setattr(_allocation, "_KEPT_BYTES", 100)
    found = model.fit()
    model.fit(n_factors=2)
    for fit in (found, pickle.loads(pickle.dumps(found))):
        assert_same_fit(fit, expected, rtol=1e-9)
        np.testing.assert_allclose(fit.get_margeff().margeff_se, expected.get_margeff().margeff_se)
