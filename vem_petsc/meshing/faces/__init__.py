"""Turn the faces of a surface mesh into cells, each with a chart of its own.

`double_cover` orients the faces alike. It does the same for the patches of an atlas.
"""
