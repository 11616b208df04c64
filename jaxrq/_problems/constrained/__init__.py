"""Quadratics on a sphere, and the linearly constrained Rayleigh quotient that reduces to one."""
