"""The result of a fit: its report, its file, and the forecasts and other quantities from it."""
