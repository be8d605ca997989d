"""The mathematics: matrix entries as functions of the offset between nodes. No PETSc, no MPI."""
