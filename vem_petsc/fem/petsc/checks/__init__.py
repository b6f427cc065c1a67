"""Refuse, or warn of, a problem that is singular, unstable or near a resonance."""
