"""Run the studies behind the documentation, and print their tables as Markdown."""

import argparse
from collections.abc import Sequence

import pandas as pd

from ifepanel.montecarlo.runner import run, summarize
from ifepanel.montecarlo.studies import PUBLISHED, SIZES, SUITES, cell_name

_ESTIMATORS = {"fit": "analytical", "uncorrected": "second step"}
_STEPS = ("first step", "uncorrected", "jackknife")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m ifepanel.montecarlo", description=__doc__)
    parser.add_argument("suite", choices=SUITES, help='"paper" remakes the paper\'s Tables 1 and 2')
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    parser.add_argument("--directory", default="montecarlo-runs", help="where to resume from")
    parser.add_argument("--only", default="", help="run the studies whose name contains this")
    options = parser.parse_args(arguments)
    studies = [study for study in SUITES[options.suite]() if options.only in study.name]
    if not studies:
        parser.error(f"no study of {options.suite!r} has {options.only!r} in its name")
    draws = run(studies, options.replications, directory=options.directory, n_jobs=options.jobs)
    table = summarize(draws)
    if options.suite == "paper":
        parts = _against_the_paper(table), _with_robust(table), _by_estimator(table)
        print(*(_markdown(rows) for rows in parts if rows), sep="\n\n")
    elif options.suite == "real":
        print(_markdown(_with_robust(table)))
    elif options.suite == "diagnose":
        print(_markdown(_rejections(summarize(draws, by_term=True))))
    elif options.suite == "bands":
        print(_markdown(_coverages(table)))
    else:
        print(_markdown(_in_full(table)))
    fits = table.xs("fit", level="estimator")
    failed = round(((100 - fits["converged"]) * fits["replications"]).sum() / 100)
    total, refused = fits["replications"].sum(), fits["refused"].sum()
    print(f"\nOf {total + refused:,} fits, {failed} did not converge and {refused} were refused.")
    later = draws[draws["error"].notna() & (draws["estimator"] != "fit")]
    for (study, estimator), own in later.groupby(["study", "estimator"], sort=False):
        print(f"{study}: {estimator} was refused {len(own)} times. {own['error'].iloc[0]}")


def _with_error(row: pd.Series, name: str, form: str) -> str:
    return f"{row[name]:{form}} ({row[name + ' mc']:{form.lstrip('+')}})"


def _accuracy(row: pd.Series) -> dict[str, str]:
    forms = {"rmse": ".2f", "bias": "+.2f", "coverage": ".1f"}
    return {
        name.replace("rmse", "RMSE"): _with_error(row, name, form) for name, form in forms.items()
    }


def _against_the_paper(table: pd.DataFrame) -> list[dict[str, str]]:
    rows = []
    for (number, dgp), published in PUBLISHED.items():
        for size, (_, second) in zip(SIZES, published, strict=True):
            if (name := cell_name(number, dgp, size)) not in table.index:
                continue
            fit, bound = table.loc[name, "fit"], table.loc[name, "bound"]["se"]
            variance = ""
            if number == 2:
                variance = f"{0.3 * (1 + table.loc[name, 'variance']['bias'] / 100):.3f}"
            rows.append(
                {
                    "cell": name,
                    **_accuracy(fit),
                    "paper": f"{second:.2f}",
                    "bound": f"{bound:.2f}",
                    "RMSE / bound": f"{fit['rmse'] / bound:.2f}",
                    "true rank": _with_error(fit, "true rank", ".1f"),
                    "mean variance": variance,
                }
            )
    return rows


def _with_robust(table: pd.DataFrame) -> list[dict[str, str]]:
    rows = []
    for name, robust in table.xs("robust", level="estimator").iterrows():
        fit = table.loc[name, "fit"]
        rows.append(
            {
                "study": name,
                "RMSE": f"{fit['rmse']:.1f}",
                "coverage": _with_error(fit, "coverage", ".1f"),
                "robust RMSE": f"{robust['rmse']:.1f}",
                "robust coverage": _with_error(robust, "coverage", ".1f"),
                "ratio of widths": f"{robust['width'] / fit['width']:.2f}",
                "disagree": f"{robust['disagreed']:.0f}",
            }
        )
    return rows


def _by_estimator(table: pd.DataFrame) -> list[dict[str, str]]:
    rows = []
    for (number, dgp), published in PUBLISHED.items():
        for size, (first, _) in zip(SIZES, published, strict=True):
            if (name := cell_name(number, dgp, size), _STEPS[0]) in table.index:
                row = {"cell": name, "paper's first step": f"{first:.2f}"}
                for step in _STEPS:
                    cells = _accuracy(table.loc[name, step]).values()
                    row[_ESTIMATORS.get(step, step)] = " / ".join(cells)
                rows.append(row)
    return rows


def _in_full(table: pd.DataFrame) -> list[dict[str, str]]:
    rows = []
    for (name, estimator), row in table.iterrows():
        own = estimator == "fit"
        rows.append(
            {
                "study": name if own else "",
                "estimator": _ESTIMATORS.get(estimator, estimator),
                **_accuracy(row),
                "bias / s.e.": f"{row['bias/se']:.2f}",
                "true rank": _with_error(row, "true rank", ".1f") if own else "",
                "mean rank": f"{row['mean rank']:.2f}" if own else "",
                "warned": f"{row['warned']:.0f}" if estimator in ("fit", "jackknife") else "",
            }
        )
    return rows


def _rejections(table: pd.DataFrame) -> list[dict[str, str]]:
    """Give the percentage of replications in which each test rejects at 5%."""
    rates = 100 - table.xs("diagnose", level="estimator")["coverage"]
    return [
        {"study": name, **{test: f"{rate:.1f}" for (_, test), rate in own.items()}}
        for name, own in rates.groupby("study", sort=False)
    ]


def _coverages(table: pd.DataFrame) -> list[dict[str, str]]:
    return [
        {
            "study": name,
            **{key: _with_error(row, "coverage", ".1f") for (_, key), row in own.iterrows()},
        }
        for name, own in table.drop("fit", level="estimator").groupby("study", sort=False)
    ]


def _markdown(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


if __name__ == "__main__":
    main()
