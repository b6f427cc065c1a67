"""Linear systems: the choice of methods, and the loop that tries them in turn."""
