"""Surfaces that move: `deform` makes one, and `fields` turns its functions into polynomials."""
