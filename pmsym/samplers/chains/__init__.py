"""The chains behind `BackwardSlice`: their starts, their cycles of moves, and their tuning."""
