"""What `crqopt`, `trust_region`, `eigsh` and `grqi` share: a pencil, and the way through."""
