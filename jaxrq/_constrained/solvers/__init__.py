"""The solvers of a `SphereProblem`, one a file."""
