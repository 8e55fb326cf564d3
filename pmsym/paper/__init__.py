"""The experiment of Hatjispyros and Walker, run with their settings and their updates alone."""
