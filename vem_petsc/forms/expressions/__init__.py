"""What a UFL expression means in a cell, on its sides, and on an interior edge."""
