"""A quicker way through a large `vmap` of tiny problems."""
