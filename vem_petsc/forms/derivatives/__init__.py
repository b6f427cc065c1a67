"""Exact derivatives of forms, as `ufl.derivative` asks for them."""
