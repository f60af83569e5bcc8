"""Running studies, and summarising what they gave."""

import hashlib
import json
from collections.abc import Iterable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import ifepanel
from ifepanel._errors import check_number
from ifepanel._runtime import progress, run_all
from ifepanel.montecarlo.replication import Study, replicate

_COLUMNS = (
    *("study", "replication", "estimator", "term", "estimate", "se", "truth"),
    *("rank", "true_rank", "converged", "warned", "disagreed", "df", "error"),
)


def run(
    studies: Study | Iterable[Study],
    replications: int = 100,
    *,
    directory: str | PathLike[str] | None = None,
    seed: int = 0,
    n_jobs: int | None = 1,
    disp: bool | str = "auto",
) -> pd.DataFrame:
    """Run each study many times.

    Parameters
    ----------
    studies : Study or list of Study
    replications : int
    directory : path, optional
        Each finished replication is kept here, and a later call runs only those that are lacking.
        A changed study, seed or package version starts afresh.
    seed : int
    n_jobs : int
        Workers, through joblib. The numbers do not depend on it.
    disp : bool or "auto"
        Whether to show progress.

    Returns
    -------
    DataFrame
        A row for each study, replication, estimator and term: see `summarize`.
    """
    check_number("replications", replications, 1, integer=True)
    studies = [studies] if isinstance(studies, Study) else list(studies)
    if len({study.name for study in studies}) < len(studies):
        raise ValueError("Give each study a name of its own.")
    logs = {study.name: _Log(directory, study, seed) for study in studies}
    jobs = [(s, k) for s in studies for k in range(replications) if k not in logs[s.name].done]
    with progress(disp, "replications", len(jobs)) as bar:
        for (study, k), rows in zip(
            jobs, run_all(partial(replicate, seed), jobs, n_jobs), strict=True
        ):
            logs[study.name].add(k, rows)
            if bar is not None:
                bar.update()
    rows = [row for log in logs.values() for k in range(replications) for row in log.done[k]]
    return pd.DataFrame(rows, columns=_COLUMNS)


def summarize(draws: pd.DataFrame, *, by_term: bool = False) -> pd.DataFrame:
    """Summarise the rows of `run`, each figure beside its Monte Carlo standard error.

    Parameters
    ----------
    draws : DataFrame
    by_term : bool
        Whether to give each coefficient its own row, not pool them.

    Returns
    -------
    DataFrame
        By study and estimator. ``rmse``, ``bias`` and ``se`` are in percent of the truth's root
        mean square, as in the paper; a positive bias is away from zero. ``bias/se`` is the
        largest over the terms. ``coverage`` (of 95% intervals), ``true rank``, ``converged`` and
        ``warned`` are percentages, and so is ``disagreed``, of the verdicts on the robust
        estimator. ``width`` is that of the intervals. Fits that did not converge are included;
        ``refused`` counts those that gave no estimate.
    """
    failures = draws[draws["error"].notna()].groupby(["study", "estimator"])["error"]
    refused, answered = failures.size(), draws[draws["error"].isna()]
    keys = ["study", "estimator", *(["term"] * by_term)]
    groups = answered.groupby(keys, sort=False)
    if not len(groups):
        raise ValueError(f"Every fit was refused. The first said: {draws['error'].iloc[0]}")
    estimated = set(zip(answered["study"], answered["estimator"], strict=True))
    for (study, name), reason in failures.first().items():
        if name != "fit" and (study, name) not in estimated:
            raise ValueError(f"In {study!r}, {name} was refused in every replication: {reason}")
    table = pd.DataFrame.from_dict({key: _figures(rows) for key, rows in groups}, orient="index")
    table = table.rename_axis(keys)
    counts = [
        sum(int(refused.get((study, name), 0)) for name in {"fit", estimator})
        for study, estimator, *_ in table.index
    ]
    return table.assign(refused=counts)


def _figures(rows: pd.DataFrame) -> dict[str, float]:
    rows = rows.reindex(columns=_COLUMNS)
    size = np.sqrt(np.mean(rows["truth"] ** 2)) or 1.0
    error = rows["estimate"] - rows["truth"]
    critical = stats.t.isf(0.025, rows["df"].astype(float).fillna(np.inf))
    each = (
        pd.DataFrame(
            {
                "squared": (100 * error / size) ** 2,
                "bias": 100 * error * np.where(rows["truth"] < 0, -1, 1) / size,
                "coverage": 100.0 * (error.abs() <= critical * rows["se"]),
                "true rank": 100.0 * (rows["rank"] == rows["true_rank"]),
                "mean rank": rows["rank"],
                "converged": 100.0 * rows["converged"].astype(float),
                "warned": 100.0 * rows["warned"].astype(float),
                "disagreed": 100.0 * rows["disagreed"].astype(float),
            }
        )
        .groupby(rows["replication"])
        .mean()
    )
    mean, noise = each.mean(), each.sem()
    rmse = np.sqrt(mean["squared"])
    by_term = rows.assign(error=error).groupby("term")[["error", "se"]].mean()
    return {
        "replications": len(each),
        "rmse": rmse,
        "rmse mc": noise["squared"] / (2 * rmse) if rmse else 0.0,
        "bias": mean["bias"],
        "bias mc": noise["bias"],
        "se": 100 * np.sqrt(np.mean(rows["se"] ** 2)) / size,
        "bias/se": (by_term["error"].abs() / by_term["se"]).max(),
        "coverage": mean["coverage"],
        "coverage mc": noise["coverage"],
        "true rank": mean["true rank"],
        "true rank mc": noise["true rank"],
        **mean[["mean rank", "converged", "warned", "disagreed"]],
        "width": 100 * np.mean(2 * critical * rows["se"]) / size,
    }


class _Log:
    """A study's finished replications: one JSON line each, so a stop loses at most one."""

    def __init__(self, directory: str | PathLike[str] | None, study: Study, seed: int) -> None:
        self.done: dict[int, list[dict[str, Any]]] = {}
        self._path = None
        if directory is None:
            return
        key = hashlib.sha256(repr((study, seed, ifepanel.__version__)).encode()).hexdigest()[:16]
        self._path = Path(directory) / f"{key}.jsonl"
        self._path.parent.mkdir(parents=True, exist_ok=True)
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            try:
                replication, rows = json.loads(line)
            except ValueError:
                continue  # cut short by a stop; that replication runs again
            self.done[replication] = rows

    def add(self, replication: int, rows: list[dict[str, Any]]) -> None:
        self.done[replication] = rows
        if self._path is not None:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps([replication, rows]))
