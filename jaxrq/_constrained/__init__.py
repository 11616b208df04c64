"""`crqopt` and `trust_region`, which both reduce to a quadratic on a sphere."""
