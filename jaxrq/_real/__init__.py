"""Real eigenpairs of any square matrix, as the minima of eigenvector functions."""
