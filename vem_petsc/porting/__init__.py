"""Errors for scripts from DOLFINx: advice on missing names, and checks of unused keywords."""
