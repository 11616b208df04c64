"""A quadratic on a sphere, and the two problems that reduce to it: `crqopt` and `trust_region`."""
