"""Glue boundaries that meet, for atlases and for periodic meshes."""
