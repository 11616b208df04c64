"""Singular triplets, as the eigenpairs of `[0, A; A', 0]`."""
