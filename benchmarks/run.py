"""Print the performance table: python benchmarks/run.py [--quick]

Everything runs on one thread, from the formula to the results, on simulated panels.
"""

import argparse
import cProfile
import pstats
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import (
    FORMULA,
    extra_import_seconds,
    memory_pass_seconds,
    peak_bytes,
    pooled_logit,
    ratio,
    seconds,
)
from threadpoolctl import threadpool_limits

from ifepanel import IFELogit, IFEMixedLogit, simulate

SEEDS = range(3)
STAGES = {
    "frame to arrays": "build_panel",
    "first step": "run_first_step",
    "rank": "choose_by_parallel_analysis",
    "second step": "run_second_step",
    "effects at the corrected estimate": "refit_effects",
}
Row = tuple[str, str, str, bool | None]


def fit(data: pd.DataFrame, model: Any = IFELogit, **options: Any) -> Any:
    return model.from_formula(FORMULA, data).fit(disp=False, **options)


def panels(size: int, design: int = 1) -> list[pd.DataFrame]:
    return [simulate.design(design, 1, size, size, seed=seed).data for seed in SEEDS]


def units(frames: list[pd.DataFrame], repeats: int = 5, **options: Any) -> float:
    ratios = [ratio(partial(fit, d, **options), pooled_logit(d), repeats) for d in frames]
    return float(np.mean(ratios))


def against(name: str, value: float, target: float, unit: str) -> Row:
    return name, f"{value:.3g} {unit}", f"{target:g}", value <= target


def core() -> Iterator[Row]:
    large, medium = panels(500), panels(200)
    yield against("`IFELogit` default fit, 500 x 500", units(large), 6, "units")
    yield against("the same, 200 x 200", units(medium), 10, "units")
    yield against("rank given, 500 x 500", units(large, n_factors=2), 3, "units")
    ratios = [
        ratio(
            partial(fit(data, n_factors=2).jackknife, disp=False), partial(fit, data, n_factors=2)
        )
        for data in large
    ]
    yield against("jackknife, on top of that fit", float(np.mean(ratios)), 1.5, "times the fit")
    mixed = panels(200, design=2)
    ratios = [ratio(partial(fit, d, IFEMixedLogit), partial(fit, d)) for d in mixed]
    name = "`IFEMixedLogit` default fit, 200 x 200"
    yield against(name, float(np.mean(ratios)), 6, "times `IFELogit`")
    yield against("`import ifepanel`", extra_import_seconds(), 0.2, "s more")


def scale() -> Iterator[Row]:
    small = np.mean([seconds(partial(fit, data)) / len(data) for data in panels(500)])
    data = simulate.design(1, 1, 5000, 2000).data
    per_row = seconds(partial(fit, data), 2) / len(data)
    yield against("5,000 x 2,000 default fit, time a row", per_row / small, 1.5, "times 500 x 500")
    yield against(
        "the same, memory", peak_bytes(partial(fit, data)) / len(data), 300, "bytes a row"
    )
    data = simulate.panel(50_000, 1000, missing=0.96).data
    thin = partial(fit, data, n_factors=2)
    balanced = partial(fit, simulate.design(1, 1, 2000, 1000).data, n_factors=2)
    name = "50,000 x 1,000, 4% observed, rank given"
    yield against(name, ratio(thin, balanced, 3), 4, "times 2,000 x 1,000")
    yield against("the same, memory", peak_bytes(thin) / len(data), 300, "bytes a row")


def peers() -> Iterator[Row]:
    logit, mixed = panels(100)[:1], panels(100, design=2)[:1]
    given = {"n_factors": 2}
    for name, frames, options in (
        ("`IFELogit`, rank given, 100 x 100", logit, given),
        ("with ADMM and alternating steps", logit, {**given, "first_step": "admm"}),
        ("`IFEMixedLogit`, rank given, 100 x 100", mixed, {**given, "model": IFEMixedLogit}),
        (
            "with MM and alternating steps",
            mixed,
            {**given, "model": IFEMixedLogit, "first_step": "mm"},
        ),
    ):
        own = "first_step" in options
        cost = units(
            frames, 1 if own else 5, second_step="alternating" if own else "newton", **options
        )
        yield name, f"{cost:,.0f} units", "", None
    yield "R's gnm, rank given, 100 x 100", gnm_cost(logit[0]), "", None


def gnm_cost(data: pd.DataFrame) -> str:
    if shutil.which("Rscript") is None:
        return "R is not installed"
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "panel.csv")
        command = ["Rscript", str(Path(__file__).with_name("gnm.R")), str(path)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        return "gnm is not installed, or failed"
    elapsed, converged = done.stdout.split()[-2:]
    cost = f"{float(elapsed) / seconds(pooled_logit(data), 5):,.0f} units"
    return cost if converged == "TRUE" else f"{cost}, not converged"


def print_stages() -> None:
    data, profile = panels(500)[0], cProfile.Profile()
    profile.runcall(fit, data)
    found = pstats.Stats(profile).get_stats_profile().func_profiles
    total, one_pass = seconds(partial(fit, data)), memory_pass_seconds(data)
    profiled = pstats.Stats(profile).get_stats_profile().total_tt
    shares = {stage: found[function].cumtime / profiled for stage, function in STAGES.items()}
    shares["projection, bias, covariance and checks"] = 1 - sum(shares.values())
    print(
        "\n| stage of the default fit, 500 x 500 | share | passes over the frame |\n|---|---|---|"
    )
    for stage, share in (*shares.items(), (f"all ({total:.2f} s)", 1)):
        print(f"| {stage} | {share:.0%} | {share * total / one_pass:,.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="skip the large panels and the peers")
    sections = (core,) if parser.parse_args().quick else (core, scale, peers)
    warnings.simplefilter("ignore")
    print("| work | measured | target | met |\n|---|---|---|---|")
    with threadpool_limits(1):
        for section in sections:
            for name, value, target, met in section():
                verdict = "" if met is None else "yes" if met else "NO"
                print(f"| {name} | {value} | {target} | {verdict} |", flush=True)
        print_stages()


if __name__ == "__main__":
    main()
