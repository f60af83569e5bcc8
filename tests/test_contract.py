"""Every member inherited from statsmodels does what it does there, or refuses clearly."""

import copy
import inspect
import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, build, central_difference, data_for
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import ifepanel
from ifepanel import _runtime

BOTH = np.eye(2)
CALLS = {
    "conf_int": [{}, {"alpha": 0.2}],
    "cov_params": [{}, {"scale": 1.0}, {"column": 1}, {"r_matrix": BOTH[::-1], "other": BOTH}],
    "t_test": [{"r_matrix": "x1 = x2"}, {"r_matrix": BOTH, "cov_p": BOTH, "use_t": False}],
    "f_test": [{"r_matrix": "x1 = 1, x2 = 0"}, {"r_matrix": BOTH, "invcov": BOTH}],
    "wald_test": [
        {"r_matrix": (BOTH, [1, -0.4]), "scalar": True},
        {"r_matrix": "x1 = 1", "use_f": False, "scalar": True, "cov_p": BOTH},
    ],
    "wald_test_terms": [{"scalar": True}, {"combine_terms": ["x"], "scalar": True}],
    "predict": [{}, {"transform": True}],
}
REFUSED = {"t_test_pairwise": ["x1"], "load": [io.BytesIO()]}
# These change or show the results, and have tests of their own.
ELSEWHERE = {"initialize", "save", "remove_data", "summary"}


def pair(cov_type):
    data = data_for("IFELinear", 20, 12)
    ours = build("IFELinear", data, FORMULA + " - 1").fit(n_factors=0, cov_type=cov_type)
    ours.use_t = True
    return ours, smf.ols(FORMULA + " - 1", data).fit(cov_type=cov_type, use_t=True)


def numbers(value):
    if hasattr(value, "table"):
        return value.table.to_numpy(float)
    is_test = hasattr(value, "pvalue")
    return np.append(value.statistic, value.pvalue) if is_test else value


def public(owner):
    return {name for name in dir(owner) if not name.startswith("_")}


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_the_inherited_surface_of_the_results(cov_type):
    ours, theirs = pair(cov_type)
    bare = LikelihoodModelResults(theirs.model, theirs.params)
    extra = {"aic", "bic", "df_resid", "df_model", "nobs", "fittedvalues", "resid"}
    extra |= {"rsquared", "rsquared_adj"}
    for name in (public(bare) | extra) - ELSEWHERE - {"model"}:
        if name in REFUSED:
            with pytest.raises(NotImplementedError, match=r"t_test|ifepanel\.load"):
                getattr(ours._results, name)(*REFUSED[name])
        elif inspect.ismethod(getattr(ours, name)):
            for arguments in CALLS[name]:
                found, expected = (numbers(getattr(r, name)(**arguments)) for r in (ours, theirs))
                assert_allclose(found, expected, 1e-6, err_msg=f"{name} {arguments}")
        else:
            assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, err_msg=name)


def test_the_inherited_surface_of_the_model():
    ours, theirs = (results.model for results in pair("nonrobust"))
    at, compared = np.array([0.9, -0.3]), {"fit", "from_formula", "initialize", "information"}
    for name in ("endog", "exog", "endog_names", "exog_names", "k_constant"):
        assert np.array_equal(getattr(ours, name), getattr(theirs, name))
        compared.add(name)
    for name in ("loglike", "score", "predict"):
        assert_allclose(getattr(ours, name)(at), getattr(theirs, name)(at), 1e-6)
        compared.add(name)
    best = theirs.fit().params.to_numpy()
    assert_allclose(ours.hessian(best), central_difference(theirs.score, best), 1e-5)
    assert_allclose(ours.information(best), -ours.hessian(best))
    assert_allclose(ours.fit(at, n_factors=0).params, best)
    assert public(LikelihoodModel) <= compared | {"hessian"}


def test_statsmodels_keywords_work_or_are_refused(binary):
    model = ifepanel.IFELogit.from_formula("y ~ x1", binary, binary["x2"] > 0)
    assert len(model.endog) == (binary["x2"] > 0).sum()
    for name in inspect.signature(LikelihoodModel.fit).parameters.keys() - {"self", "kwargs"}:
        if name not in inspect.signature(model.fit).parameters:
            with pytest.raises(ValueError, match=r"second_step=|leave it out"):
                model.fit(**{name: True})
    fit = model.fit(n_factors=0, disp=0)
    with pytest.raises(ValueError, match="transform=False"):
        fit.predict(binary, transform=False)
    assert_allclose(
        fit.predict({"x1": 1.0, "entity": 0, "time": 0}), fit.predict(binary[:1].assign(x1=1.0))
    )
    with pytest.raises(NotImplementedError, match="further text only"):
        fit.summary2(robust=False).add_dict({"a": "b"})


def test_joint_tests_do_not_depend_on_units(binary):
    fits = (
        build("IFELogit", binary.assign(x1=binary["x1"] * k)).fit(n_factors=0) for k in (1, 1e10)
    )
    assert_allclose(*(fit.f_test("x1 = 0, x2 = 0").statistic for fit in fits), 1e-6)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("IFELogit", "w"),
        ("IFEPoisson", "w"),
        ("IFEPoisson", "y"),
        ("IFELinear", "w"),
        ("IFELinear", "y"),
    ],
)
def test_differences_in_criteria_do_not_depend_on_units(name, change):
    data, gaps = data_for(name, 20, 16).assign(w=np.linspace(1, 2, 320)), []
    for scale in (1, 0.001, 1000):
        scaled = data.assign(**{change: data[change] * scale})
        small, large = (
            build(name, scaled, f, weights="w").fit(n_factors=0) for f in ("y ~ x1", FORMULA)
        )
        large.remove_data()
        gaps.append([large.aic - small.aic, large.bic - small.bic])
    assert np.isfinite(gaps).all()
    assert_allclose(gaps, gaps[:1] * 3, 1e-6)


def test_criteria_need_a_likelihood():
    flows = data_for("IFELinear", 20, 16).assign(y=lambda d: np.exp(d["y"] / 3))
    for name in ("IFEQuantReg", "IFEModel", "IFEPoisson"):
        fit = build(name, flows).fit(n_factors=0)
        assert np.isnan([fit.aic, fit.bic]).all()


def test_a_copy_is_independent(logit_fit):
    twin = copy.deepcopy(logit_fit)
    twin.remove_data()
    twin.loadings.iloc[:] = 0
    assert len(logit_fit.fittedvalues) == logit_fit.nobs and logit_fit.loadings.any(axis=None)


@pytest.mark.parametrize("disp", [False, "auto"])
def test_what_follows_a_quiet_fit_is_quiet(binary, disp, capsys, monkeypatch):
    monkeypatch.setattr(_runtime, "QUIET_SECONDS", 0)
    build("IFELogit", binary).fit(n_factors=0, disp=disp).save(file := io.BytesIO())
    fit = ifepanel.load(file)
    for work in (
        fit.jackknife,
        fit.compare_corrections,
        fit.summary,
        lambda: fit.rank_sensitivity([0]),
    ):
        capsys.readouterr()
        work()
        assert bool(capsys.readouterr().err) == bool(disp)
