"""Average partial effects, with labels."""

import numpy as np
import pandas as pd

from ifepanel._typing import Array
from ifepanel.results.summary import Summary, estimates_frame, estimates_table


class MarginalEffects:
    """Average partial effects, from `IFEResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
        By variable.
    margeff_cov : DataFrame
    discrete : Series
        Whether each row is a change from 0 to 1, or from the reference level, or else a slope.
    nobs : int
        The rows averaged over: those of the fit.
    """

    def __init__(
        self,
        discrete: pd.Series,
        averages: Array,
        covariance: Array,
        nobs: int,
        notes: list[str],
        df: int | None,
    ) -> None:
        names = discrete.index
        self.discrete, self.nobs, self._notes, self._df = discrete, nobs, notes, df
        self.margeff = pd.Series(averages, names)
        self.margeff_cov = pd.DataFrame(covariance, names, names)
        self.margeff_se = pd.Series(np.sqrt(np.diag(covariance)), names)
        frame = self.summary_frame()
        self.tvalues, self.pvalues = frame.iloc[:, 2], frame.iloc[:, 3]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return effects, standard errors, tests and 1 − `alpha` intervals."""
        values, errors = self.margeff.to_numpy(), self.margeff_se.to_numpy()
        frame = estimates_frame(list(self.margeff.index), values, errors, alpha, self._df)
        return frame.rename(columns={"Coef.": "dy/dx"})

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 − `alpha` intervals."""
        return self.summary_frame(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table, with 1 − `alpha` intervals."""
        notes = [f"Averaged over the {self.nobs:,} rows of the fit; dropped rows do not count."]
        if self.discrete.any():
            names = ", ".join(self.discrete.index[self.discrete])
            notes.append(f"Changes from 0 to 1, or from the reference level: {names}.")
        table = estimates_table(self.summary_frame(alpha), value="dy/dx")
        return Summary("Average Partial Effects", [table], notes + self._notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
