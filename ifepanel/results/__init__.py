"""Views of a `Fit`: statsmodels' interface, tables and plots."""
