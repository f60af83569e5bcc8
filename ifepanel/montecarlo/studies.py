"""The studies behind docs/validation.md."""

from typing import Any

from ifepanel.montecarlo.replication import Study
from ifepanel.simulate.general import design_options

SIZES = ((100, 100), (150, 100), (200, 100), (150, 150), (200, 150), (200, 200))

# Yao's Tables 1 and 2: the RMSE of the first and the second step, by design, DGP and size.
PUBLISHED = {
    (1, 1): ((6.11, 3.06), (4.95, 2.41), (5.35, 2.33), (4.35, 2.11), (2.11, 1.75), (1.88, 1.57)),
    (1, 2): ((5.99, 2.93), (5.61, 2.88), (5.61, 2.54), (4.56, 2.24), (2.52, 1.73), (2.03, 1.65)),
    (2, 1): ((8.38, 7.38), (7.68, 6.50), (6.97, 5.70), (6.08, 4.53), (5.20, 3.63), (3.02, 2.76)),
    (2, 2): ((8.19, 7.51), (7.68, 6.71), (6.90, 5.62), (6.33, 4.90), (5.35, 3.90), (2.74, 2.13)),
}
_ENDS = SIZES[0], SIZES[-1]
_STEPS = ("first step", "uncorrected", "jackknife")


def cell_name(number: int, dgp: int, size: tuple[int, int]) -> str:
    return f"Design {number}, DGP {dgp}, {size[0]} x {size[1]}"


def _size(n: int, t: int, **data: Any) -> dict[str, Any]:
    return {"n_entities": n, "n_periods": t, **data}


def paper() -> list[Study]:
    return [
        Study(
            cell_name(number, dgp, size),
            _size(*size, **design_options(number, dgp)),
            "IFEMixedLogit" if number == 2 else "IFELogit",
            extras=("bound", "robust", *["variance"] * (number == 2), *_STEPS * (size in _ENDS)),
        )
        for number, dgp in PUBLISHED
        for size in SIZES
    ]


_FIRMS = _size(212, 88, missing=0.21, x_sd=1.0, coefficients=(0.5, 0.5, 0.5), constant=-2.5)
_RARE = {**_FIRMS, "constant": -3.5, "staggered": True}
_AS_FACTORS = {**_FIRMS, "n_factors": 0, "additive": 1.0, "confounding": 0.5}
_ABSORBED = {**_AS_FACTORS, "additive": 0.7, "confounding": 1.5}
_DYNAMIC = _size(
    200, 50, n_factors=1, factor_ar=0.9, lag_coefficient=1.0, coefficients=(1.0,), x_sd=1.0
)
_BOTH = {"entity_effects": True, "time_effects": True}


def hard() -> list[Study]:
    two = {"n_factors": 2}
    return [
        Study("Rare outcome", {**_RARE, "staggered": False}, extras=_STEPS),
        Study("Rare outcome, staggered", _RARE, extras=_STEPS),
        Study(
            "Staggered, 40% missing", _size(200, 100, missing=0.4, staggered=True), extras=_STEPS
        ),
        Study("200 x 30", _size(200, 30), extras=_STEPS),
        Study("200 x 50", _size(200, 50), extras=_STEPS),
        Study("Weak factors", {"strength": 0.4}, extras=_STEPS),
        Study("One factor too many", {}, fit_options={"n_factors": 3}, extras=_STEPS),
        Study("Dynamic, 200 x 50", _DYNAMIC, extras=_STEPS),
        Study(
            "Omitted additive effects", _size(200, 100, n_factors=1, additive=1.0), extras=_STEPS
        ),
        Study("Additive effects as factors", _AS_FACTORS, fit_options=two, extras=_STEPS),
        Study("The same, rank chosen", _AS_FACTORS),
        Study("The same, as additive effects", _AS_FACTORS, model_options=_BOTH),
        Study("Poisson, huge counts", _COUNTS | {"strength": 1.0}, "IFEPoisson"),
    ]


def rank() -> list[Study]:
    rules = ("parallel", "cv", "ic", "svt", "bai-ng-ic", "bai-ng-pc", "er", "gr")
    return [
        *(Study(f"Rank {r}", {"n_factors": r}) for r in (0, 1, 3)),
        Study("Rare outcome, staggered", _RARE),
        Study("AR(1) errors", {"error_ar": 0.5}),
        *(
            Study(f"{rule}, {n} x {n}", _size(n, n), fit_options={"rank_method": rule})
            for rule in rules
            for n in (100, 200)
        ),
    ]


_COUNTS = {
    "family": "poisson",
    "coefficients": (0.3, 0.3, 0.3),
    "x_sd": 1.0,
    "strength": 0.4,
    "constant": 0.5,
}
_PROBIT = {"family": "probit", "coefficients": (0.5, 0.5, 0.5), "strength": 0.6}


def models() -> list[Study]:
    linear, extras = {"family": "linear"}, ("uncorrected", "margeff")
    designs = (
        ("Probit", _PROBIT, "IFEProbit"),
        ("Poisson", _COUNTS, "IFEPoisson"),
        ("Poisson, overdispersed", {**_COUNTS, "overdispersion": 0.5}, "IFEPoisson"),
        ("Linear", linear, "IFELinear"),
        ("Linear, heteroskedastic", {**linear, "heteroskedastic": True}, "IFELinear"),
        ("Linear, dynamic", {**linear, "lag_coefficient": 0.5, "factor_ar": 0.5}, "IFELinear"),
    )
    return [
        *(Study(name, data, model, extras=extras) for name, data, model in designs),
        *(
            Study(
                f"Quantile {q}", {"family": "quantile", "q": q}, "IFEQuantReg", {"q": q}, {}, extras
            )
            for q in (0.25, 0.5)
        ),
    ]


def inference() -> list[Study]:
    serial, effects = {"error_ar": 0.5, "x_ar": 0.5, "x_sd": 1.5}, ("margeff",)
    correlated = [[0.4, 0.2, 0.0], [0.2, 0.4, -0.1], [0.0, -0.1, 0.3]]
    return [
        Study("Logit", {}, extras=effects),
        Study("Mixed logit", {"sigma": 0.3}, "IFEMixedLogit", extras=effects),
        Study(
            "Mixed logit, full Σ",
            _size(150, 150, sigma=correlated),
            "IFEMixedLogit",
            {"correlated": True},
            extras=("variance",),
        ),
        Study("AR(1) errors, nonrobust", serial, extras=effects),
        Study(
            "AR(1) errors, clustered", serial, fit_options={"cov_type": "cluster"}, extras=effects
        ),
        *(
            Study(
                f"Dynamic, lags={lags}",
                _DYNAMIC,
                fit_options={"lags": lags},
                extras=("uncorrected", *effects),
            )
            for lags in (0, 1, 2)
        ),
    ]


def real() -> list[Study]:
    """Real regressors and heterogeneity, then simulated designs that are hard in the same way."""
    models = {"logit": "IFELogit", "linear": "IFELinear", "poisson": "IFEPoisson"}
    housing, countries = {"source": "housing"}, {"source": "countries", "family": "linear"}
    alike = housing | {"resemblance": 0.7}
    designs: dict[str, dict[str, Any]] = {
        "Housing, logit": housing,
        "Housing, logit, persistent errors": housing | {"error_ar": 0.6},
        "Housing, logit, feedback": housing | {"feedback": 1.0},
        "Housing, logit, effects like the regressors": alike,
        "Housing, linear, effects like the regressors": alike | {"family": "linear"},
        "Housing, Poisson, effects like the regressors": alike | {"family": "poisson"},
        "Housing, placebo on price falls": housing | {"placebo": True},
        "Countries, linear": countries,
        "Countries, linear, effects like the regressors": countries | {"resemblance": 0.7},
        "Countries, placebo on growth": countries | {"placebo": True},
        "Simulated, slopes absorb additive effects": _ABSORBED,
        "Simulated, weak factors": {"strength": 0.4},
        "Simulated, undeclared feedback": _size(150, 60, n_factors=1, factor_ar=0.9, feedback=0.5),
    }
    return [
        Study(name, data, models[data.get("family", "logit")], extras=("robust",))
        for name, data in designs.items()
    ]


def bands() -> list[Study]:
    linear, serial = (
        {"family": "linear", "heteroskedastic": True},
        {"error_ar": 0.5, "factor_ar": 0.7},
    )
    extras, clustered = ("prediction", "factors", "loadings"), {"cov_type": "cluster"}
    return [
        Study("Design 1, 100 x 100", extras=extras),
        Study("Design 1, 200 x 200", _size(200, 200), extras=extras),
        Study("Design 1, 200 x 30", _size(200, 30), extras=extras),
        Study("Staggered, 40% missing", {"missing": 0.4, "staggered": True}, extras=extras),
        Study("Mixed logit", {"sigma": 0.3}, "IFEMixedLogit", extras=extras),
        Study("Poisson", {**_COUNTS, "overdispersion": 0.5}, "IFEPoisson", extras=extras),
        Study("Quantile", {"family": "quantile"}, "IFEQuantReg", extras=extras),
        Study("Linear", linear, "IFELinear", extras=extras),
        Study("Linear, AR(1) errors", linear | serial, "IFELinear", {}, clustered, extras),
    ]


def diagnose() -> list[Study]:
    """Each test is true in some designs and false in others. The rank is given."""
    additive, serial = {"n_factors": 0, "additive": 0.7}, {"error_ar": 0.8, "x_ar": 0.8}
    linear = {"family": "linear", "heteroskedastic": True}
    counts = {**_COUNTS, "overdispersion": 0.5}
    designs: list[tuple[str, dict[str, Any]]] = [
        ("Logit, additive effects", additive),
        ("Linear, additive effects", linear | additive),
        ("Poisson, additive effects", counts | additive | {"confounding": 0.0}),
        ("Logit, additive, needless factor", additive),
        ("Linear, additive, needless factor, AR(1) errors of 0.8", linear | additive | serial),
        ("Logit", {}),
        ("Linear, staggered", linear | {"missing": 0.2, "staggered": True}),
        ("Linear, lagged outcome", linear | {"lag_coefficient": 0.5, "factor_ar": 0.5}),
        ("Poisson", counts),
        ("Quantile", {"family": "quantile"}),
        ("Linear, additive, AR(1) errors of 0.8", linear | additive | serial),
        ("Linear, AR(1) errors of 0.8", linear | serial),
        ("Linear, AR(1) errors of 0.8, 150 periods", linear | serial | {"n_periods": 150}),
        ("Logit, additive and a weak factor", additive | {"n_factors": 1, "strength": 0.6}),
        ("Logit, neighbours correlated 0.5", {"neighbour_correlation": 0.5}),
        ("Logit, AR(1) errors of 0.2", {"error_ar": 0.2}),
        ("Logit, slopes with sd 0.5", {"slope_sd": 0.5}),
        ("Logit, feedback of 0.1", {"feedback": 0.1}),
    ]
    models = {"logit": "Logit", "linear": "Linear", "poisson": "Poisson", "quantile": "QuantReg"}
    return [
        Study(
            name,
            _size(100, 50, x_sd=1.0) | data,
            "IFE" + models[data.get("family", "logit")],
            _BOTH if "additive" in data else {},
            {"n_factors": data.get("n_factors", 2) + ("needless" in name)},
            ("diagnose",),
        )
        for name, data in designs
    ]


SUITES = {
    suite.__name__: suite for suite in (paper, real, hard, rank, models, inference, bands, diagnose)
}
