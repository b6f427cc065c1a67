"""Turn the faces of a surface mesh into cells, each with a chart of its own."""
