"""From a table to series: which columns are meant, and where each row stands in time."""
