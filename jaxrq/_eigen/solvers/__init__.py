"""The solvers of `eigsh` and `grqi`. They only iterate."""
