"""What every layer shares: starting PETSc, checking input, and failing on all ranks together."""
