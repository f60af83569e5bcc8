"""Refusing work that would not fit in memory, before anything is allocated."""

from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEVER_A_PROBLEM = 2**26


def available_bytes() -> int:
    import psutil

    available = int(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available


def fit_bytes(n_rows: int, n_columns: int, n_labels: int, rank: int) -> int:
    """Estimate a fit's peak: arrays by row, the effects' blocks, and the regressors' Gram."""
    by_label = 6 * (rank + 1) ** 2 + (n_columns + 2) * (rank + 1) * (rank + 9)
    return 8 * (n_rows * (14 + 4 * n_columns) + n_labels * by_label + 6 * n_columns**2)


def require_memory(needed: int, what: str) -> None:
    if needed > _NEVER_A_PROBLEM and needed > (available := available_bytes()):
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB are available. Use fewer rows, columns or factors "
            "(entity_effects and time_effects cost far less than dummies), or a larger machine."
        )
