"""The XML that lists the steps of a series, and gains one at a cost that does not grow."""
