"""What a fit gives: the result, its table and its file."""
