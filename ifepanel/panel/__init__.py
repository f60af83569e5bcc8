"""From a frame and a formula to validated arrays, labels and one row mask."""
