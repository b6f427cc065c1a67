"""Refuse a surface whose chart is not regular, or that a deformation has folded."""
