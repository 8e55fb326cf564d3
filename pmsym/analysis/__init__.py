"""What follows from a posterior of any `Dynamics`: summaries, forecasts, exponents and states."""
