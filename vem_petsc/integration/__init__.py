"""Element tensors from compiled forms, one batch of cells at a time."""
