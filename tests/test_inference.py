"""Information, corrections and the profile likelihood, against dense brute force."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    MODELS,
    assert_same_fit,
    build,
    central_difference,
    data_for,
    dense_pieces,
    effects_jacobian,
    residualise,
)
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel

from ifepanel import IFELogit, simulate
from ifepanel.inference import bias
from ifepanel.inference.effect_variances import Deflated, without_factor_noise

EFFECTS = [{}, {"entity_effects": True}, {"entity_effects": True, "time_effects": True}]
PLAIN = {"n_factors": 1, "ridge": 0, "n_starts": 1}


def mild_logit():
    """Return a panel with bounded effects, on which the plain estimator exists."""
    rng, (n, t) = np.random.default_rng(0), (50, 60)
    pi = np.outer(rng.choice([-1, 1], n), rng.choice([-1, 1], t)).ravel()
    x = rng.normal(size=(n * t, 2)) + 0.3 * pi[:, None] + [1, 0]
    y = x @ [0.5, -0.5] + pi > rng.logistic(size=n * t)
    index = pd.MultiIndex.from_product([range(n), range(t)])
    return pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1]}, index)[rng.random(n * t) > 0.1]


@pytest.fixture
def first_order(monkeypatch):
    monkeypatch.setattr(bias, "without_factor_noise", lambda inverses, *_: Deflated(inverses, 0.0))


@pytest.mark.parametrize("effects", EFFECTS)
def test_covariances_equal_a_dense_inverse(effects):
    model = build("IFELogit", mild_logit(), **effects)
    fit = model.fit(bias_correction=None, **PLAIN)
    p = fit.fittedvalues.to_numpy()
    design = np.hstack([model.exog, effects_jacobian(fit)])
    inverse = np.linalg.pinv(design.T @ (design * (p * (1 - p))[:, None]), 1e-11, hermitian=True)
    assert_allclose(fit.cov_params(), inverse[:2, :2], rtol=1e-4)
    influence = design @ inverse[:, :2] * (model.endog - p)[:, None]
    assert_allclose(
        model.fit(cov_type="HC0", **PLAIN).cov_params(), influence.T @ influence, rtol=1e-4
    )
    totals = dense_pieces(fit)[0].T @ influence
    clustered = model.fit(cov_type="cluster", cov_kwds={"use_correction": False}, **PLAIN)
    assert_allclose(clustered.cov_params(), totals.T @ totals, rtol=1e-4)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("lags", [0, 2])
def test_the_first_order_correction_follows_its_formula(effects, lags, first_order):
    model = build("IFELogit", mild_logit(), **effects)
    plain = model.fit(bias_correction=None, **PLAIN)
    p, (by_entity, by_period, f, lam) = plain.fittedvalues.to_numpy(), dense_pieces(plain)
    w, g, jacobian = p * (1 - p), p - model.endog, effects_jacobian(plain)
    x = residualise(model.exog, jacobian, w)
    h, lagged = np.zeros(len(p)), np.zeros(len(p))
    time = plain.fittedvalues.index.get_level_values(1).to_numpy()
    for groups, design in ((by_entity, f), (by_period, lam)):
        for rows in groups.T.astype(bool):
            own = design[rows]
            hat = own @ np.linalg.inv(own.T @ (own * w[rows, None])) @ own.T
            h[rows] += np.diag(hat)
            gap = time[rows][None] - time[rows][:, None]
            share = ((gap >= 1) & (gap <= lags)) * rows.sum() / (rows.sum() - np.minimum(gap, lags))
            lagged[rows] += g[rows] @ (hat * share)
    b = x.T @ (w * (lagged - 0.5 * h * (1 - 2 * p)))
    expected = plain.params - np.linalg.solve(x.T @ (x * w[:, None]), b)
    assert_allclose(model.fit(lags=lags, **PLAIN).params, expected, rtol=1e-4)


def test_the_linear_correction_is_bais(first_order):
    data = data_for("IFELinear", 30, 25, heteroskedastic=True, confounding=1.0)
    model = build("IFELinear", data, "y ~ x1 + x2 - 1")
    plain = model.fit(bias_correction=None, **PLAIN)
    lam, f = plain.loadings.to_numpy(), plain.factors.to_numpy()
    x, squares = (
        model.exog.T.reshape(2, 30, 25),
        plain.resid_response.to_numpy().reshape(30, 25) ** 2,
    )
    off_lam, off_f = (np.eye(len(a)) - a @ np.linalg.pinv(a) for a in (lam, f))
    middle = np.linalg.pinv(f).T @ np.linalg.pinv(lam)
    by_entity = [np.trace(np.diag(squares.sum(1)) @ off_lam @ xk @ middle) for xk in x]
    by_period = [np.trace(np.diag(squares.sum(0)) @ off_f @ xk.T @ middle.T) for xk in x]
    within = (off_lam @ x @ off_f).reshape(2, -1)
    expected = np.linalg.solve(within @ within.T, np.add(by_entity, by_period))
    assert_allclose(model.fit(**PLAIN).params - plain.params, expected, rtol=1e-3)


def test_noise_in_the_factors_matches_the_exact_inverse_hessian():
    # In a rank-one least-squares fit, the effects' degrees of freedom are known in closed form.
    rng, (n, t) = np.random.default_rng(0), (300, 200)
    y = rng.normal(size=(n, t)) + 0.11 * np.outer(rng.normal(size=n), rng.normal(size=t))
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    exact = n + t - 1 + 2 * np.sum(s[1:] ** 2 / (s[0] ** 2 - s[1:] ** 2))
    plain = [np.full((size, 1, 1), 1 / s[0]) for size in (n, t)]
    found = without_factor_noise(plain, (y - s[0] * np.outer(u[:, 0], vt[0])) ** 2, 1)
    used = s[0] * sum(side.sum() for side in found.inverses)
    assert exact > 1.15 * (n + t)
    assert used == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_the_ridge_is_undone(name):
    model = build(name, data_for(name, 80, 60, strength=0.6))
    small = model.fit(n_factors=1, bias_correction=None)
    large = model.fit(n_factors=1, bias_correction=None, ridge=4 * small.ridge)
    raw = [fit.mle_retvals["starts"].iloc[0][fit.params.index] for fit in (small, large)]
    undone = np.linalg.norm((large.params - small.params) / small.bse)
    assert undone < max(0.02, 0.6 * np.linalg.norm((raw[1] - raw[0]) / small.bse))


@pytest.mark.parametrize("name", MODELS)
def test_equal_weights_change_nothing(name):
    data = data_for(name)
    weighted = build(name, data, weights=np.full(len(data), 7.0)).fit(cov_type="HC0")
    assert_same_fit(weighted, build(name, data).fit(cov_type="HC0"), rtol=1e-5)


@pytest.mark.parametrize(("effects", "splits"), [({}, 2), ({"entity_effects": True}, 1)])
def test_the_jackknife_is_the_papers_on_a_balanced_panel(effects, splits):
    data, rank = data_for("IFELinear", 30, 20), int(splits == 2)
    options = {"n_factors": rank, "ridge": 0, "bias_correction": None}
    fit = build("IFELinear", data, **effects).fit(**options)
    entity, time = (data.index.get_level_values(k) for k in (0, 1))
    early = entity.isin(fit._fit.record.coverage.entities[:15])
    masks = [time < 10, time >= 10, early, ~early][: 2 * splits]
    halves = [build("IFELinear", data[m], **effects).fit(**options).params for m in masks]
    jackknifed = fit.jackknife()
    assert_allclose(jackknifed.params, (1 + splits) * fit.params - sum(halves) / 2, rtol=1e-5)
    assert_allclose(jackknifed.mle_retvals["halves"][["x1", "x2"]], halves, rtol=1e-5)
    assert_allclose(jackknifed.bse, fit.bse)
    direct = fit.model.fit(**{**options, "bias_correction": "jackknife"})
    assert_allclose(direct.params, jackknifed.params)


def test_the_jackknife_removes_bias_from_an_odd_staggered_panel():
    data, _ = simulate.panel(
        4001,
        45,
        family="linear",
        n_factors=0,
        coefficients=(0.5,),
        lag_coefficient=0.5,
        x_sd=0.5,
        missing=0.45,
        staggered=True,
    )
    fit = build("IFELinear", data, "y ~ lag(y) + x1 + EntityEffects").fit(n_factors=0)
    errors = fit.compare_corrections().loc["lag(y)"] - 0.5
    assert errors["uncorrected"] < -0.04
    assert abs(errors["jackknife"]) < 0.25 * abs(errors["uncorrected"])


def test_one_lag_removes_most_of_a_dynamic_logits_bias():
    rows = []
    for seed in range(6):
        data, truth = simulate.panel(
            500,
            40,
            n_factors=1,
            factor_ar=0.97,
            lag_coefficient=1.0,
            coefficients=(1.0,),
            x_sd=1.0,
            seed=seed,
        )
        model = IFELogit.from_formula(truth.formula, data)
        rows.append(
            [model.fit(n_factors=1, n_starts=1, lags=k).params["lag(y)"] for k in (0, None)]
        )
    without, default = np.mean(rows, axis=0) - 1
    assert without < -0.06
    assert abs(default) < abs(without) / 3


@pytest.mark.parametrize("name", MODELS)
def test_the_profile_likelihood_has_its_derivatives(name):
    model = build(name, data_for(name, 30, 24))
    fit = model.fit(n_factors=1)
    at = (fit.params + 0.5 * fit.bse).to_numpy()
    assert isinstance(model, LikelihoodModel)
    assert_allclose(
        model.score(at), central_difference(model.loglike, at, 1e-4), rtol=1e-3, atol=1e-3
    )
    assert_allclose(
        model.hessian(at), central_difference(model.score, at, 1e-4), rtol=5e-3, atol=0.05
    )


def test_the_profile_likelihood_peaks_at_the_plain_estimate():
    model = build("IFELogit", mild_logit())
    fit = model.fit(bias_correction=None, **PLAIN)
    assert model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-6)
    assert_allclose(model.score(fit.params), 0, atol=1e-3)
    assert model.loglike(fit.params + fit.bse) < fit.llf - 0.4
    assert_allclose(model.predict(fit.params), fit.fittedvalues, atol=1e-6)


def test_partial_effects_equal_the_dense_delta_method():
    model = build("IFELogit", mild_logit(), entity_effects=True)
    fit = model.fit(bias_correction=None, **PLAIN)
    p = fit.fittedvalues.to_numpy()
    w, design = p * (1 - p), np.hstack([model.exog, effects_jacobian(fit)])
    inverse = np.linalg.pinv(design.T @ (design * w[:, None]), 1e-11, hermitian=True)
    gradient = np.outer(fit.params, (w * (1 - 2 * p)) @ design / len(p))
    gradient[:, :2] += w.mean() * np.eye(2)
    effects = fit.get_margeff()
    assert_allclose(effects.margeff, w.mean() * fit.params, rtol=1e-5)
    assert_allclose(effects.margeff_cov, gradient @ inverse @ gradient.T, rtol=1e-3)
    influence = design @ inverse @ gradient.T * (model.endog - p)[:, None]
    robust = model.fit(bias_correction=None, cov_type="HC0", **PLAIN).get_margeff()
    assert_allclose(robust.margeff_cov, influence.T @ influence, rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_partial_effects_go_by_variable(name):
    data, rng = data_for(name), np.random.default_rng(0)
    data = data.assign(d=rng.integers(2, size=len(data)), g=rng.choice(list("abc"), len(data)))
    data["s"] = rng.lognormal(size=len(data))
    model = build(name, data, "y ~ x1 * d + I(x1**2) + g * x2 + np.log(s)")
    fit = model.fit(n_factors=0)

    def change(after, before):
        return (fit.predict(data.assign(**after)) - fit.predict(data.assign(**before))).mean()

    expected = {
        v: change({v: data[v] + 1e-6}, {v: data[v] - 1e-6}) / 2e-6 for v in ("x1", "x2", "s")
    }
    expected["d"] = change({"d": 1}, {"d": 0})
    expected |= {f"g[T.{level}]": change({"g": level}, {"g": "a"}) for level in "bc"}
    effects = fit.get_margeff()
    assert_allclose(effects.margeff[list(expected)], pd.Series(expected), rtol=2e-3, atol=1e-6)
    assert list(effects.discrete.index[effects.discrete]) == ["d", "g[T.b]", "g[T.c]"]
    assert f"the {len(data):,} rows" in effects.summary().as_text()
