"""Real eigenpairs of any square matrix, as the zeros of an eigenvector function."""
