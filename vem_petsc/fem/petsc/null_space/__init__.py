"""The functions that an operator leaves free: how they are proved, and solved around."""
