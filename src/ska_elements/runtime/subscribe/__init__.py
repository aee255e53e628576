"""What a device asks of others: readings, liveness, lag, formula inputs and calls."""
