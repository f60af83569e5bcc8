"""Projection, bias, covariance, jackknife and partial effects. Arrays only."""
