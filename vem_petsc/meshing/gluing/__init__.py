"""Glue the boundaries of meshes where they meet, on one rank.

`matching` is the mechanism. `glue` applies it to an atlas, whose boundaries meet in space, and
`translations` to a periodic mesh, whose boundaries meet after a shift.
"""
