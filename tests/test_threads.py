"""Threads share the passes over a large panel, and change no number."""

import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, build, data_for

from ifepanel import _allocation, _runtime
from ifepanel.algebra import layout, singular


@pytest.mark.parametrize(
    ("name", "missing", "dense_share"),
    [
        ("IFELogit", 0, 0.3),
        ("IFEPoisson", 0.2, 0.3),
        ("IFELinear", 0.2, 1),
        ("IFEMixedLogit", 0, 1),
    ],
)
def test_threads_give_the_serial_numbers(name, missing, dense_share, monkeypatch):
    data, seen = data_for(name, 70, 40, missing=missing), set()
    whole = build(name, data, entity_effects=True).fit(max_factors=2)
    for setting in ("PART_CELLS", "_CACHED_CELLS", "BLOCK_CELLS"):
        monkeypatch.setattr(layout, setting, 500)
    monkeypatch.setattr(singular, "PART_CELLS", 500)
    monkeypatch.setattr(layout, "DENSE_SHARE", dense_share)
    monkeypatch.setattr(_allocation, "_KEPT_BYTES", 1000)
    expand = layout.Layout.expand
    monkeypatch.setattr(
        layout.Layout, "expand", lambda *a: seen.add(threading.get_ident()) or expand(*a)
    )
    model, before = build(name, data, entity_effects=True), threading.active_count()
    serial = model.fit(max_factors=2)
    assert len(model._sample.problem.layout.parts) == 4 and len(seen) == 1
    shared = model.fit(max_factors=2, n_jobs=2)
    assert len(seen) > 1 and threading.active_count() == before
    pd.testing.assert_frame_equal(shared.cov_params(), serial.cov_params(), check_exact=True)
    pd.testing.assert_series_equal(shared.params, serial.params, check_exact=True)
    assert_same_fit(shared, whole, rtol=1e-4)


def test_a_thread_keeps_the_callers_error_state_and_passes_errors_on():
    with _runtime.threads(2):
        with np.errstate(all="ignore"):
            assert _runtime.share(lambda x: np.float64(x) / 0, [1, -1]) == [np.inf, -np.inf]
        with pytest.raises(ZeroDivisionError):
            _runtime.share(lambda x: 1 / x, [1, 0])
    assert not _runtime.has_threads()


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="one core")
@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_either_thread_stops_the_other(in_caller):
    caller, both, done = threading.get_ident(), threading.Barrier(2, timeout=30), []

    def task(k):
        if k < 2:
            both.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise KeyError(k)
        time.sleep(0.01)
        done.append(k)

    with _runtime.threads(2):
        with pytest.raises(KeyError):
            _runtime.share(task, range(1000))
        assert 1 <= len(done) < 999
        assert _runtime.share(lambda k: _runtime.share(abs, [k, -k]), [1, 2]) == [[1, 1], [2, 2]]
