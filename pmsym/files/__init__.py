"""Files as people and instruments save them, read in three layers.

`tables` turns bytes into a table of typed, named cells, and `series` turns a table into series on
their clocks. `clock` says what was read, and goes with the data. `reader` chains the three.
"""
