"""The mixed model equations at given variances, by five solvers behind one interface."""
