"""Refine a mesh uniformly, or locally with hanging nodes."""
