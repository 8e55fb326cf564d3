"""What is done with any model: fit or assess it, check it, backtest it, and compare it."""
