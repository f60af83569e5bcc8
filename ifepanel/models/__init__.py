"""The statsmodels classes that join the other layers."""
