"""The null space of an operator: how it is found and proved, and how to solve in spite of it.

`candidates` proposes constants and rotations, `proof` applies a form to them, and `search` finds
the combinations that the form annihilates. `source` lets the user state a null space instead.
`deflation` then solves the singular system.
"""
