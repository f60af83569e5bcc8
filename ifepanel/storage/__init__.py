"""The format of saved results."""
