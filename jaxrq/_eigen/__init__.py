"""A few eigenpairs of a Hermitian pencil, and the subspace that they span."""
