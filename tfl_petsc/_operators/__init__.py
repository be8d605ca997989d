"""The algebra of nonlocal and local terms, and the PETSc matrix that applies their sum."""
