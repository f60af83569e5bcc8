"""A logit with interactive fixed effects, on a simulated firm panel."""

from ifepanel import IFELogit, datasets

df = datasets.firm_panel()  # indexed by (firm, quarter)
res = IFELogit.from_formula("y ~ cs + ts + vp", df).fit()
print(res.summary())
print(res.robust().get_margeff().summary())  # the summary says to report the robust estimates
