"""The structure of a sparse matrix, and the insertion of its entries."""
