"""The stages of a fit, and `estimate`, which chains them."""
