"""The vector number type, and dense linear algebra on many small matrices."""
