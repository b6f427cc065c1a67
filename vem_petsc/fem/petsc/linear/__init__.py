"""Linear systems: the choice of methods, the loop that tries them, and their checks."""
