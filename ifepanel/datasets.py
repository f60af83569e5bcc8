"""Data that come with the package. They are simulated, and need no download."""

import pandas as pd

from ifepanel import simulate

__all__ = ["firm_panel"]


def firm_panel(*, seed: int = 0) -> pd.DataFrame:
    """Return a simulated panel of 212 firms and 88 quarters, shaped like the paper's application.

    Parameters
    ----------
    seed : int
        `ifepanel.simulate.firms` gives the same frame, with the truth behind it.

    Returns
    -------
    DataFrame
        Indexed by (firm, quarter), with about 21% of the cells missing. ``y`` is one if the firm
        issues equity and retires debt. ``cs`` is the credit spread, ``ts`` the term spread and
        ``vp`` the value-to-price ratio. The controls are ``ni`` (net income), ``cash``, ``capx``
        (capital expenditure), ``size`` and ``growth`` (of assets).
    """
    return simulate.firms(seed=seed).data
