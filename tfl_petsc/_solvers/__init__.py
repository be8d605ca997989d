"""Fast preconditioners, and the linear solver that uses them."""
