"""Submeshes: some cells or edges of a mesh, on which a field may live.

A submesh is a view of its *root*, the mesh that is no submesh itself. Its cells and edges stay on
the ranks that have them in the root. A `Support` says which entities of the root they are.
"""
