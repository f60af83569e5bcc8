"""First step, rank, second step and the factor linear algebra. Arrays only."""
