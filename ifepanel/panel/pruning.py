"""Which rows a fit leaves out, and why."""

from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ifepanel._typing import Array


class Reason(IntEnum):
    """The numbers are stored in saved results."""

    OUTSIDE_SUBSET = -1
    USED = 0
    MISSING_ID = 1
    MISSING_VALUE = 2
    NO_LAG = 3
    ZERO_WEIGHT = 4
    SHORT_ENTITY = 5
    SHORT_PERIOD = 6
    CONSTANT_ENTITY = 7
    CONSTANT_PERIOD = 8


REASON_TEXT = {
    Reason.MISSING_ID: "missing entity or time",
    Reason.MISSING_VALUE: "missing value",
    Reason.NO_LAG: "lag not observed",
    Reason.ZERO_WEIGHT: "zero weight",
    Reason.SHORT_ENTITY: "entity has too few rows",
    Reason.SHORT_PERIOD: "period has too few rows",
    Reason.CONSTANT_ENTITY: "outcome constant within entity",
    Reason.CONSTANT_PERIOD: "outcome constant within period",
}


def prune(
    entity: Array, period: Array, y: Array, outcome: str, effects: tuple[bool, bool], rank: int
) -> Array:
    """Return each row's `Reason`, after dropping all that their own effects would fit exactly."""
    reasons = np.zeros(len(y), np.int8)
    sides = (
        (entity, effects[0], Reason.SHORT_ENTITY, Reason.CONSTANT_ENTITY),
        (period, effects[1], Reason.SHORT_PERIOD, Reason.CONSTANT_PERIOD),
    )
    changed = bool(rank or any(effects)) and len(y) > 0
    while changed:
        changed = False
        for codes, has_effect, short, constant in sides:
            used = reasons == 0
            counts = np.bincount(codes, used)
            verdict = np.where(counts <= rank + has_effect, short, 0)
            if has_effect and outcome != "real":
                positive = np.bincount(codes, used & (y > 0))
                flat = (positive == 0) | ((positive == counts) & (outcome == "binary"))
                verdict[flat & (verdict == 0)] = constant
            if verdict[counts > 0].any():
                reasons[used] = verdict[codes[used]]
                changed = True
    return reasons


def connected_parts(entity: Array, period: Array) -> tuple[Array, Array]:
    """Number the parts of the panel that share no entity and no period; codes have no gaps."""
    counts, t = np.bincount(entity), int(period.max()) + 1
    n = len(counts)
    if counts.max() == t:
        return np.zeros(n, int), np.zeros(t, int)
    links = sparse.coo_array((np.ones(len(entity), bool), (entity, period + n)), (n + t, n + t))
    parts = connected_components(links, directed=False)[1]
    return parts[:n], parts[n:]
