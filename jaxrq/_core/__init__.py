"""Vectors, options, results and derivative rules. Nothing here knows an algorithm."""
