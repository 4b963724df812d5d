"""The linear solve, the two searches over the nonlinear parameters, and the choice of order."""
