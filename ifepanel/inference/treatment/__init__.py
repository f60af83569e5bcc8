"""Corrected counterfactuals, and the errors of averages of treatment effects."""
