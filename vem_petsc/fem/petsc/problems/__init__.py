"""The public problem classes, with one file for each, and the parts that they share."""
