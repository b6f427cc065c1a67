"""Estimate the error of a solution, and choose the cells to split."""
