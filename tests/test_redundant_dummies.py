"""Event studies and differences in differences, against dummies made by hand and dense algebra."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, assert_same_fit, build, data_for
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import ifepanel

FE = " + EntityEffects + TimeEffects"
IDS = {"entity": "firm", "time": "year"}
TYPES = [int, float, bool, "category", "boolean", "int8[pyarrow]", "labels"]


def panel(name="IFELinear", n=24, t=8, **changes):
    data = data_for(name, n, t, missing=0.1, **changes).rename_axis(["firm", "year"]).reset_index()
    cohort = np.array([3, 5, 6, np.nan])[data["firm"] % 4]
    return data.assign(
        treat=(data["firm"] < 0.4 * n) * 1,
        post=(data["year"] >= t / 2) * 1,
        industry=data["firm"] % 3,
        state=data["firm"] // 2,
        ever=~np.isnan(cohort),
        rel=(data["year"] - cohort).fillna(-1000).astype(int),
    )


def fit(formula, data, name="IFELinear", **options):
    return build(name, data, formula, **IDS).fit(n_factors=0, **options)


def typed(data, dtype, *names):
    if dtype == "labels":
        return data.assign(**{name: data[name].map({0: "no", 1: "yes"}) for name in names})
    return data.astype(dict.fromkeys(names, dtype))


def by_hand(data, *columns, controls=("firm", "year")):
    dummies = [pd.get_dummies(data[name]) for name in controls]
    x = np.column_stack([*columns, data["x1"], *dummies]).astype(float)
    return np.linalg.lstsq(x, data["y"], rcond=None)[0][: len(columns)]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    "terms", ["treat * post", "treat:post", "post:treat", "C(treat) * C(post)"]
)
def test_a_difference_in_differences(dtype, terms):
    data = panel()
    found = fit(f"y ~ x1 + {terms}" + FE, typed(data, dtype, "treat", "post"))
    assert_allclose(found.params.drop("x1"), by_hand(data, data["treat"] * data["post"]))


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("terms", ["treat:{}", "{}:treat", "treat * {}"])
def test_an_event_study_leaves_out_the_named_reference(dtype, terms):
    data = panel()
    formula = "y ~ x1 + " + terms.format("C(year, Treatment(3))") + FE
    found = fit(formula, typed(data, dtype, "treat").astype({"year": "category"}))
    columns = [data["treat"] * (data["year"] == year) for year in range(8) if year != 3]
    assert_allclose(found.params.drop("x1"), by_hand(data, *columns))
    assert f"as redundant: '{found.omitted[0]}'" in " ".join(
        found.summary(robust=False).as_text().split()
    )
    if terms == "treat:{}":
        assert found.omitted[0].endswith("[3]")


@pytest.mark.parametrize("kind", ["dates", "periods", "floats"])
def test_an_event_study_on_other_time_labels(kind):
    data, months = panel(), pd.period_range("2020-01", periods=8, freq="M")
    labels = {"dates": months.to_timestamp(), "periods": months, "floats": np.float32(range(8))}
    reference = 3 if kind == "floats" else "'2020-04'"
    terms = f"y ~ x1 + treat:C(year, Treatment({reference}))" + FE
    expected = fit("y ~ x1 + treat:C(year, Treatment(3))" + FE, data)
    assert_same_fit(fit(terms, data.assign(year=labels[kind][data["year"]])), expected)


@pytest.mark.parametrize("terms", ["{}", "ever:{}", "I(1 * ever):{}"])
def test_a_staggered_event_study(terms):
    data = panel()
    found = fit("y ~ x1 + " + terms.format("C(rel, Treatment(-1))") + FE, data)
    columns = [data["rel"] == k for k in range(-6, 5) if k != -1]
    assert_allclose(found.params.drop("x1"), by_hand(data, *columns))


def test_an_event_study_without_controls_is_refused_and_the_remedy_works():
    data = panel().query("ever")
    with pytest.raises(ValueError, match=r"one reference is not enough.*clip"):
        fit("y ~ C(rel, Treatment(-1))" + FE, data)
    assert len(fit("y ~ C(rel.clip(-3, 3), Treatment(-1))" + FE, data).params) == 6


@pytest.mark.parametrize(
    "terms",
    [
        "treat * post + C(state) + C(year)",
        "treat + post + I(treat * post) + C(state) + TimeEffects",
        "C(treat):C(post) + C(year) + C(state)",
    ],
)
def test_dummies_may_stand_in_for_the_effects(terms):
    data = panel().assign(treat=lambda d: (d["state"] < 5) * 1)
    found = fit("y ~ x1 + " + terms, data).params.filter(like="treat")
    expected = by_hand(data, data["treat"] * data["post"], controls=("state", "year"))
    assert_allclose(found, expected)


@given(seed=st.integers(0, 2**31), effects=st.sampled_from([FE, " + EntityEffects"]))
def test_group_by_period_dummies_on_any_pattern_of_gaps(seed, effects):
    data = panel(n=40).sample(frac=0.55, random_state=seed)
    data["cell"] = 100 * data["industry"] + data["year"]
    found = fit("y ~ x1 + x2 + C(industry):C(year)" + effects, data)
    assert_allclose(found.params["x2"], by_hand(data, data["x2"], controls=("firm", "cell")), 1e-6)


def test_a_difference_in_differences_beside_group_by_period_dummies():
    data = panel().eval("cell = 100 * industry + year")
    found = fit("y ~ x1 + C(treat):C(post) + C(industry):C(year) + EntityEffects", data)
    expected = by_hand(data, data["treat"] * data["post"], controls=("firm", "cell"))
    assert_allclose(found.params.filter(like="treat"), expected)


def test_entity_trends_lose_one_to_the_time_effects():
    data = panel()
    found = fit("y ~ x1 + x2 + C(firm):year" + FE, data)
    trends = pd.get_dummies(data["firm"]).to_numpy().T * data["year"].to_numpy()
    assert_allclose(found.params["x2"], by_hand(data, data["x2"], *trends)[0])
    assert found.omitted == ["C(firm)[0]:year"]


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("treat", "'treat' is absorbed"),
        ("C(industry)", "industry.* is absorbed"),
        ("treat * ever", "treat.* is absorbed"),
        ("did + treat * post", "did"),
        ("did + treat:C(year)", "did"),
        ("by_cell + C(industry):C(year)", "by_cell"),
        ("C(rel, Treatment(-1)) + C(firm):year", "collinear"),
        ("C(treat):C(year) + C(firm):year", "collinear"),
        ("x1 * x2 + copy", "'copy'"),
    ],
)
def test_what_the_user_asked_for_is_never_dropped(terms, named):
    data = panel().eval("did = treat * post\ncopy = x1\nby_cell = (industry == 1) * post")
    with pytest.raises(ValueError, match=named):
        fit(f"y ~ {terms}" + FE, data)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_and_all_that_follows_a_fit(name):
    data = panel(name, 40, 30).eval("did = treat * post")
    models = (
        build(name, data, f"y ~ x1 + {terms}" + FE, **IDS) for terms in ("treat * post", "did")
    )
    found, expected = (model.fit(n_factors=0) for model in models)
    assert_same_fit(found, expected)
    assert found.omitted == ["treat", "post"]
    found.save(file := io.BytesIO())
    loaded = ifepanel.load(file, loss=found._fit.sample.family.user_loss)
    assert_allclose(loaded.predict(data), expected.predict(data), atol=1e-6)
    with pytest.warns(EstimationWarning, match="left out as redundant"):
        assert_allclose(
            loaded.get_margeff().margeff["x1"], expected.get_margeff().margeff["x1"], 1e-5
        )


def test_an_empty_cell_predicts_nan():
    data = panel()
    empty = (data["industry"] == 2) & (data["year"] == 4)
    found = fit("y ~ x1 + C(industry):C(year) + EntityEffects", data[~empty])
    with pytest.warns(ValueWarning, match="did not see"):
        assert found.predict(data).isna().equals(empty)


def test_a_reference_that_is_no_level_is_not_taken_for_a_position():
    data = panel()
    for rows in (data.query("rel != -1"), data.astype({"rel": str})):
        with pytest.raises(ValueError, match="reference -1 is not a level"):
            fit("y ~ C(rel, Treatment(-1))" + FE, rows)
    with pytest.warns(ValueWarning, match="the reference is 2001"):
        fit("y ~ C(year + 2000, Treatment(1))", data)


def test_a_coefficient_that_rests_on_one_cluster():
    data = panel(n=40)
    for treated, is_warned in ((1, True), (20, False)):
        data["law"] = (data["firm"] < treated) * data["post"]
        warnings = fit("y ~ x1 + law" + FE, data, cov_type="cluster").warnings
        assert any("'law' rests on very few" in text for text in warnings) == is_warned


def test_id_dummies_point_to_the_effects():
    with pytest.warns(EstimationWarning, match="Write TimeEffects"):
        build("IFELinear", panel(), "y ~ x1 + C(year)", **IDS).fit(n_factors=1, n_starts=1)
    data = panel("IFELogit").assign(y=lambda d: d["y"] * (d["firm"] != 3))
    with pytest.raises(ValueError, match="Write EntityEffects"):
        fit("y ~ x1 + C(firm)", data, "IFELogit")
