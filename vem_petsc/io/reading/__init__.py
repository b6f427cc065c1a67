"""Turn what a file holds into a distributed mesh, with its tags and its functions."""
