"""Linear algebra on the observed cells of a panel. It knows no loss."""
