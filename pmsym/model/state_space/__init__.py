"""Any dynamics that PyTensor can express, with the states sampled by NUTS."""
