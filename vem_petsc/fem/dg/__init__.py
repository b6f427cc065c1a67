"""Work on discontinuous functions that goes cell by cell: mass solves, projections, limiters."""
