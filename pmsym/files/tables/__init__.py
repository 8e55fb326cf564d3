"""From bytes to a table of typed, named cells. `sources.opened` is the way in."""
