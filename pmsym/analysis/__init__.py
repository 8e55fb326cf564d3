"""What follows from a posterior: forecasts, dynamics, hidden states, and terms for each datum."""
