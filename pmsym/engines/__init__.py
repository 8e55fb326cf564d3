"""The ways to a posterior."""
