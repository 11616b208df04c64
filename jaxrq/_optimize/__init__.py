"""Minimising a function with an optax optimizer, and differentiating the minimiser."""
