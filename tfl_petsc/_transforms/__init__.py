"""The distributed Toeplitz product and fast diagonalisation. Arrays and a communicator; no PDE.

Arrays here are C-ordered with x last, as a DMDA stores them. Spectra come out with x first.
"""
