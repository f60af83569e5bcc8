"""The estimator: the first step, the rank and the second step. Arrays only."""
