"""Add element tensors into numbers, vectors and matrices."""
