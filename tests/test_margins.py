"""Partial effects at chosen values, as elasticities and by group; functions of the parameters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import build, data_for, effects_jacobian
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

import ifepanel

FORMULA = "y ~ x1 + x2 + d + kids"


def frame(name):
    data, rng = data_for(name, 25, 20), np.random.default_rng(0)
    return data.assign(
        x1=data["x1"] + 0.5,
        d=(rng.random(len(data)) < 0.3).astype(float),
        kids=rng.poisson(2, len(data)),
        region=rng.choice(list("abc"), len(data)),
    )


@pytest.fixture(scope="module")
def with_factor():
    data = frame("IFELogit")
    return data, build("IFELogit", data, FORMULA).fit(n_factors=1, bias_correction=None, ridge=0.5)


@pytest.mark.parametrize("name", ["IFELogit", "IFEProbit", "IFEPoisson"])
def test_without_effects_they_are_those_of_statsmodels(name):
    data = frame(name)
    ours = build(name, data, FORMULA).fit(n_factors=0, cov_type="HC0")
    theirs = getattr(smf, name[3:].lower())(FORMULA, data).fit(cov_type="HC0", disp=0)
    if name == "IFEProbit":  # whose information is the expected one here, as in a GLM
        ours = build(name, data, FORMULA).fit(n_factors=0)
        family = sm.families.Binomial(sm.families.links.Probit())
        theirs._results.cov_params_default = (
            smf.glm(FORMULA, data, family=family).fit().cov_params().to_numpy()
        )
    calls = [
        {"at": at, "method": method, "dummy": False}
        for at in ("overall", "mean", "median")
        for method in ("dydx", "eyex", "dyex", "eydx")
    ]
    calls += [
        {"at": at, "method": m, "dummy": True}
        for at in ("overall", "mean")
        for m in ("dydx", "eydx")
    ]
    calls += [{"at": "zero", "dummy": False}, {"dummy": True, "count": True}]
    for call in calls:
        found, expected = ours.get_margeff(**call), theirs.get_margeff(**call)
        assert_allclose(found.margeff, expected.margeff, 1e-4, 1e-8, err_msg=str(call))
        if "count" not in call and not (call["dummy"] and call["method"] == "eydx"):
            assert_allclose(found.margeff_se, expected.margeff_se, 1e-4, 1e-8, err_msg=str(call))
    for at in ("overall", "mean"):
        found = ours.get_margeff(at, atexog={"x2": 1.5, "d": 1}, dummy=False)
        expected = theirs.get_margeff(at, atexog={2: 1.5, 3: 1}, dummy=False)
        assert_allclose(found.margeff, expected.margeff, 1e-4)
        assert_allclose(found.margeff_se, expected.margeff_se, 1e-4)
    by_row = ours.get_margeff("all", "eyex", dummy=False).margeff
    assert by_row.index.equals(data.index)
    assert_allclose(by_row, theirs.get_margeff("all", "eyex").margeff, 1e-4, 1e-8)


def test_squares_follow_their_variable_and_categories_keep_their_shares():
    data = frame("IFELogit")
    fit = build("IFELogit", data, "y ~ x1 + I(x1**2) + region").fit(n_factors=0)
    b, mean = fit.params, data["x1"].mean()
    shares = data["region"].value_counts(normalize=True)
    index = fit.constant + b["x1"] * mean + b["I(x1 ** 2)"] * mean**2
    p = special.expit(index + sum(b[f"region[T.{k}]"] * shares[k] for k in "bc"))
    found = fit.get_margeff("mean").margeff
    assert_allclose(found["x1"], p * (1 - p) * (b["x1"] + 2 * b["I(x1 ** 2)"] * mean), 1e-5)
    change = special.expit(index + b["region[T.b]"]) - special.expit(index)
    assert_allclose(found["region[T.b]"], change, 1e-5)
    p = special.expit(fit.constant + b["region[T.c]"])
    assert_allclose(
        fit.get_margeff("zero", atexog={"region": "c"}).margeff["x1"], p * (1 - p) * b["x1"], 1e-5
    )


def test_groups_average_to_the_whole_and_match_dense_algebra(with_factor):
    data, fit = with_factor
    whole, by = fit.get_margeff(), fit.get_margeff(by="region")
    used = data.loc[fit.fittedvalues.index]
    weights = np.kron(used["region"].value_counts(normalize=True).sort_index(), np.eye(4))
    assert_allclose(weights @ by.margeff, whole.margeff, 1e-6)
    assert_allclose(weights @ by.margeff_cov @ weights.T, whole.margeff_cov, 1e-4, 1e-10)
    p, inside = fit.fittedvalues.to_numpy(), (used["region"] == "b").to_numpy()
    design, w = np.hstack([used[fit.params.index], effects_jacobian(fit)]), p * (1 - p)
    gradient = (fit.params["x1"] * w * (1 - 2 * p))[inside] @ design[inside] / inside.sum()
    gradient[0] += w[inside].mean()
    variance = gradient @ np.linalg.pinv(design.T * w @ design, 1e-11) @ gradient
    assert_allclose(by.margeff_se["b", "x1"], np.sqrt(variance), 1e-3)
    assert "x1, region = b" in by.summary().as_text()


def test_clusters_do_not_hide_the_noise_in_one_entitys_effects():
    model = build(
        "IFEPoisson", data_for("IFEPoisson", 25, 20, n_factors=0, additive=0.5), entity_effects=True
    )
    errors = (
        model.fit(n_factors=0, cov_type=kind).get_margeff(by="entity").margeff_se
        for kind in ("cluster", "HC1")
    )
    assert (next(errors) / next(errors)).min() > 0.8


def test_frequency_weights_act_as_repeated_rows():
    data = frame("IFELogit").assign(n=lambda d: 1 + d["kids"] % 3)
    ours = build("IFELogit", data, "y ~ x1 + x2", freq_weights="n").fit(n_factors=0)
    theirs = smf.logit("y ~ x1 + x2", data.iloc[np.repeat(np.arange(len(data)), data["n"])]).fit(
        disp=0
    )
    for at in ("mean", "median"):
        found, expected = ours.get_margeff(at, "eyex"), theirs.get_margeff(at, "eyex")
        assert_allclose(found.margeff, expected.margeff, 1e-4)
        assert_allclose(found.margeff_se, expected.margeff_se, 1e-4)
    assert_allclose(ours.prsquared, theirs.prsquared, 1e-6)


@given(st.floats(1e-3, 1e3))
def test_elasticities_have_no_units(unit):
    data = frame("IFEPoisson")
    fits = (
        build("IFEPoisson", d, entity_effects=True).fit(n_factors=0)
        for d in (data, data.assign(x1=data["x1"] * unit))
    )
    one, other = (fit.get_margeff("mean", "eyex").summary_frame() for fit in fits)
    assert_allclose(one, other, 1e-4, 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"at": "means"}, "mean"),
        ({"method": "elasticity"}, "eyex"),
        ({"atexog": {1: 0.5}}, "by name"),
        ({"atexog": {"X1": 0.5}}, "x1"),
        ({"atexog": {"x1": [0, 1]}}, "one value"),
        ({"atexog": {"x1": "high"}}, "not defined"),
        ({"at": "zero", "method": "eyex"}, "no meaning"),
        ({"at": "all", "by": "region"}, "no by"),
        ({"by": "regoin"}, "region"),
        ({"by": [None] * 500}, "missing"),
    ],
)
def test_requests_that_make_no_sense(with_factor, call, message):
    with pytest.raises(ValueError, match=message):
        with_factor[1].get_margeff(**call)


def test_an_elasticity_needs_positive_predictions():
    fit = build("IFELinear", frame("IFELinear")).fit(n_factors=0)
    with pytest.raises(ValueError, match="not positive"):
        fit.get_margeff(method="eyex")


def test_a_long_run_effect():
    data, _ = ifepanel.simulate.panel(40, 30, family="linear", n_factors=0, lag_coefficient=0.5)
    fit = build("IFELinear", data, "y ~ lag(y) + x1").fit(n_factors=0, cov_type="cluster")
    (rho, beta), found = (
        fit.params,
        fit.delta_method({"long run": lambda b: b["x1"] / (1 - b["lag(y)"])}),
    )
    gradient = np.array([beta / (1 - rho) ** 2, 1 / (1 - rho)])
    assert_allclose(found.params["long run"], beta / (1 - rho))
    assert_allclose(found.bse["long run"], np.sqrt(gradient @ fit.cov_params() @ gradient), 1e-6)
    linear, test = fit.delta_method(lambda b: b["x1"] - 2 * b["lag(y)"]), fit.t_test([-2, 1])
    assert_allclose(linear.conf_int(), test.conf_int(), 1e-6)
    assert_allclose(linear.pvalues, test.pvalue, 1e-5)
    pd.testing.assert_series_equal(fit.delta_method(lambda b: b).bse, fit.bse, rtol=1e-6)
    with pytest.warns(EstimationWarning, match="far from linear"):
        fit.delta_method(lambda b: 1 / (b["x1"] - beta + fit.bse["x1"]))
    for function, message in (
        ("x1 / 2", "lambda"),
        (lambda b: b["X1"], "x1"),
        (lambda b: np.log(-b["x1"]), "not finite"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.delta_method(function)
