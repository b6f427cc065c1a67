"""Function spaces, and the numbering of their degrees of freedom."""
