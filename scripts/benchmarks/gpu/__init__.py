"""What `solve` would cost on a GPU, on a machine that has none: a model, not a measurement."""
