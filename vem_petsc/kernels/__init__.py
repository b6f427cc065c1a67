"""Arithmetic on a group of cells at once, and tapes that repeat it group after group."""
