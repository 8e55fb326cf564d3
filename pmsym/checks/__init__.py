"""Model checks, each with the warnings that it raises."""
