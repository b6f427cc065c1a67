"""Starting PETSc, and moving arrays and errors between ranks. Internal."""
