"""Floods, avalanches and oceans: the shallow water equations, by discontinuous elements.

`equations.py` has the weak form, and `limiting.py` the treatment of shores and bores.
"""
