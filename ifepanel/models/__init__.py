"""The public classes, which turn arguments into a call."""
