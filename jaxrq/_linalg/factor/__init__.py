"""The factorisation of `A - shift B`: ordered and planned on the host, and computed in JAX."""
