"""The rank rules."""

import numpy as np
import pytest
from helpers import assert_recovers, build, data_for
from numpy.testing import assert_allclose
from scipy import signal, special

from ifepanel import GeneralLoss, IFELogit, simulate

BOTH = {"entity_effects": True, "time_effects": True}


@pytest.mark.parametrize(
    "options",
    [
        *({"n_factors": r} for r in range(4)),
        {"error_ar": 0.6},
        {"n_entities": 200, "constant": -5, "missing": 0.25, "staggered": True},
    ],
)
def test_parallel_analysis_finds_the_rank(options):
    data, truth = simulate.panel(**options)
    fit = IFELogit.from_formula(truth.formula, data).fit()
    assert_recovers(fit, truth)
    evidence = fit.rank_selection
    assert list(evidence["statistic"] > evidence["threshold"]) == [True] * fit.n_factors + [False]


def test_an_omitted_entity_effect_counts_as_a_factor():
    data = data_for("IFELinear", n_factors=0)
    data["y"] += np.sin(data.index.get_level_values(0))
    assert build("IFELinear", data).fit().n_factors == 1
    assert build("IFELinear", data, entity_effects=True).fit().n_factors == 0


@pytest.mark.parametrize("rule", ["ic", "svt", "bai-ng-ic", "bai-ng-pc", "er", "gr"])
@pytest.mark.parametrize("rank", [0, 2])
def test_the_other_rules_find_strong_factors(rule, rank):
    data = data_for("IFELinear", 70, 60, n_factors=rank, strength=1.0, missing=0.1)
    fit = build("IFELinear", data).fit(rank_method=rule, nu=0.0045 if rule == "svt" else "auto")
    assert fit.n_factors == rank


def test_the_papers_rules_follow_their_formulas():
    data, truth = simulate.design(1, 1, 70, 60)
    model = IFELogit.from_formula(truth.formula, data)
    fit = model.fit(rank_method="svt", nu=0.001)
    values = fit.singular_values
    assert fit.n_factors == np.sum(values >= np.sqrt(70 * 60) * np.sqrt(0.001 * values[1])) > 0
    table = model.fit(rank_method="ic").rank_selection
    assert_allclose(table["criterion"], table["loss"] + table["rank"] * 0.5 * np.log(60) / 60)
    assert table["chosen"].idxmax() == table["criterion"].idxmin()
    assert model.fit(rank_method="ic", ic_penalty=10).n_factors == 0
    mixed = build("IFEMixedLogit", data_for("IFEMixedLogit", 30, 30)).fit(
        rank_method="ic", max_factors=1
    )
    table = mixed.rank_selection
    assert_allclose(
        table["criterion"], table["loss"] + table["rank"] * 0.5 * np.log(np.log(30)) / 30
    )


def test_bai_and_ngs_criterion_in_the_linear_model():
    data = data_for("IFELinear", 40, 30)
    fit = build("IFELinear", data, "y ~ x1 + x2 - 1").fit(
        rank_method="bai-ng-ic", nu=0.012, max_factors=5
    )
    residual = (data["y"] - data[["x1", "x2"]] @ fit.params_nnr).unstack()
    left_over = np.cumsum(np.linalg.svd(residual, compute_uv=False)[::-1] ** 2)[::-1][:6] / 1200
    expected = np.log(left_over) + np.arange(6) * 70 / 1200 * np.log(30)
    assert_allclose(fit.rank_selection["criterion"], expected, atol=1e-5)


def test_a_trend_does_not_hide_itself():
    data, rng = data_for("IFELinear", 48, 33, n_factors=0, error_ar=0.5), np.random.default_rng(0)
    data["y"] += np.outer(rng.normal(size=48), 3 * np.cos(np.linspace(0, 2 * np.pi, 33))).ravel()
    assert build("IFELinear", data, entity_effects=True, time_effects=True).fit().n_factors == 1


def test_loud_entities_are_no_factor():
    data, rng = data_for("IFELinear", 80, 80, n_factors=0), np.random.default_rng(0)
    data["y"] = data["x1"] + (rng.lognormal(size=(80, 1)) * rng.normal(size=(80, 80))).ravel()
    assert build("IFELinear", data, entity_effects=True, time_effects=True).fit().n_factors == 0


@pytest.mark.parametrize("seed", range(4))
def test_entities_with_few_events_do_not_hide_a_factor(seed):
    options = {"x_sd": 1.0, "coefficients": (0.5, 0.5, 0.5), "missing": 0.2, "staggered": True}
    data, truth = simulate.panel(212, 88, constant=-3.5, additive=1.0, seed=seed, **options)
    assert IFELogit.from_formula(truth.formula, data, **BOTH).fit().n_factors == 2


@pytest.mark.parametrize("seed", range(3))
def test_fitted_effects_do_not_make_noise_a_factor_on_a_short_panel(seed):
    data = data_for("IFELinear", 1500, 14, n_factors=2, seed=seed)
    fit = build("IFELinear", data, **BOTH).fit(n_starts=1)
    assert fit.n_factors == 2 and "statistic" in fit.rank_selection


def test_a_rank_that_runs_away_is_cut_back_to_what_predicts():
    data, fits = data_for("IFELinear", 600, 18, n_factors=0), []
    for rng in map(np.random.default_rng, range(5)):
        spikes = rng.random((600, 18)) < rng.beta(0.3, 2, (600, 1))
        data["y"] = (rng.lognormal(size=(600, 18)) * spikes).ravel()
        fits.append(build("IFELinear", data, **BOTH).fit(n_starts=1))
    assert max(fit.n_factors for fit in fits) <= 1
    assert any("cross-validation" in fit.summary(robust=False).as_text() for fit in fits)


@pytest.mark.parametrize("name", ["IFELogit", "IFEPoisson", "IFELinear", "IFEQuantReg"])
@pytest.mark.parametrize("rank", [0, 2])
def test_cross_validation_finds_the_rank(name, rank):
    data = data_for(name, 90, 70, n_factors=rank, missing=0.1)
    fit = build(name, data).fit(rank_method="cv", n_starts=1)
    table = fit.rank_selection
    assert fit.n_factors == rank == table.index[table["chosen"]][0]
    assert len(fit.plot_rank().axes[0].lines) > 1


@pytest.mark.parametrize("seed", range(3))
def test_cross_validation_takes_no_serial_correlation_for_a_factor(seed):
    data = data_for("IFELinear", 100, 60, error_ar=0.8, seed=seed)
    assert build("IFELinear", data).fit(rank_method="cv", n_starts=1).n_factors == 1


def test_the_cross_validated_ridge_predicts_new_outcomes_better():
    data, truth = simulate.panel(60, 40, n_factors=2, x_sd=1.0, constant=-1.5)
    chance = special.expit(data[truth.params.index] @ truth.params + truth.effects)
    model = IFELogit.from_formula(truth.formula, data)
    usual, chosen = (model.fit(n_factors=2, ridge=ridge, n_starts=1) for ridge in ("auto", "cv"))
    assert chosen.ridge > usual.ridge
    errors = [np.mean((fit.fittedvalues - chance) ** 2) for fit in (usual, chosen)]
    assert errors[1] < 0.85 * errors[0]


@pytest.mark.parametrize("seed", [3, *range(8, 15)])
def test_huge_counts_mislead_neither_the_rank_nor_the_starts_nor_the_ridge(seed):
    rng = np.random.default_rng(seed)
    pi = (rng.normal(size=(60, 2)) @ rng.normal(size=(40, 2)).T).ravel()
    data = data_for("IFELinear", 60, 40).assign(x=rng.normal(size=2400) + 0.5 * pi)
    data["y"] = rng.poisson(np.exp(0.5 * data["x"] + pi))
    model = build("IFEPoisson", data, "y ~ x")
    fit = model.fit()
    assert fit.converged and fit.n_factors >= 2
    usual, slight = (model.fit(n_factors=2, ridge=ridge) for ridge in ("auto", 0.1))
    assert abs(usual.params["x"] - slight.params["x"]) < 0.2 * slight.bse["x"]
    assert all(abs(own.params["x"] - 0.5) < 3.5 * own.bse["x"] for own in (fit, usual))


@pytest.mark.parametrize("seed", range(3))
def test_a_general_loss_finds_a_factor_behind_its_regressors(seed):
    class Squares(GeneralLoss):
        likelihood = True

        def names(self, regressors):
            return list(regressors)

        def value(self, y, x, theta, pi):
            return 0.5 * (y - x @ theta - pi) ** 2

    rng = np.random.default_rng(seed)
    common = np.outer(rng.normal(size=150), rng.normal(size=100)).ravel()
    data = data_for("IFELinear", 150, 100).assign(x1=common + 0.5 * rng.normal(size=15_000))
    data["y"] = data["x1"] + 0.5 * common + rng.normal(size=15_000)
    fit = build("IFEModel", data, "y ~ x1", loss=Squares()).fit()
    assert fit.n_factors == 1
    assert abs(fit.params["x1"] - 1) < 3.5 * fit.bse["x1"]


@pytest.mark.parametrize("seed", range(4))
def test_a_persistent_outcome_is_no_factor(seed):
    rng = np.random.default_rng(seed)
    y = signal.lfilter([1], [1, -0.8], rng.normal(size=(200, 1)) + rng.normal(size=(200, 60)))
    data = data_for("IFELinear", 200, 30).assign(y=y[:, 30:].ravel())
    assert build("IFELinear", data, "y ~ lag(y) + EntityEffects").fit().n_factors == 0


@pytest.mark.parametrize("rank", [0, 1])
def test_serial_correlation_is_no_factor_in_a_thin_panel(rank):
    data = data_for("IFELogit", 1500, 24, n_factors=rank, error_ar=0.7)
    assert build("IFELogit", data, entity_effects=True).fit(n_starts=1).n_factors == rank
