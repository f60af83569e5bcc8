"""Timing and memory, each against a yardstick from the same run."""

import compileall
import gc
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import ifepanel

FORMULA = "y ~ x1 + x2 + x3"


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the least of several timings, which is the least disturbed one."""
    timings = []
    for _ in range(repeats):
        gc.collect()
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def ratio(work: Callable[[], Any], yardstick: Callable[[], Any], repeats: int = 5) -> float:
    """Compare least timings, taken in turns so that a busy spell cannot fall on one side alone."""
    own, other = zip(
        *((seconds(work, 1), seconds(yardstick, 2)) for _ in range(repeats)), strict=True
    )
    return min(own) / min(other)


def pooled_logit(data: pd.DataFrame) -> Callable[[], Any]:
    """Return the unit: one statsmodels Logit fit on arrays, without its formula handling."""
    y, x = data["y"].to_numpy(float), sm.add_constant(data.drop(columns="y").to_numpy())
    return lambda: sm.Logit(y, x).fit(disp=False)


def peak_bytes(work: Callable[[], Any]) -> int:
    """Return the most memory that `work` holds at once, beyond what existed before it."""
    gc.collect()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def extra_import_seconds() -> float:
    code = (
        "import time, statsmodels.discrete.discrete_model; start = time.perf_counter(); "
        "import ifepanel; print(time.perf_counter() - start)"
    )
    # An installed package has its bytecode cached; a checkout may not.
    compileall.compile_dir(Path(ifepanel.__file__).parent, quiet=1)
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def memory_pass_seconds(data: pd.DataFrame) -> float:
    """Return the time to read every number of the frame once."""
    values = np.ascontiguousarray(data.to_numpy(float))
    return seconds(values.sum, 5)
