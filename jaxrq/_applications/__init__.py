"""Programs built on the public solvers. They do not know how a solver iterates."""
