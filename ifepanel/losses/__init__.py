"""One file a loss: its value and derivatives in (θ, π). Arrays only."""
