"""Cells for a surface of several charts, glued where their boundaries meet. Internal."""
