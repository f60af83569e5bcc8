"""Algorithms that minimise a loss on a panel at a given rank or penalty."""
