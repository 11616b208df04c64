"""Numerical building blocks. They do not know which problem calls them."""
