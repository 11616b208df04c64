"""Gradient methods with the step sizes of Barzilai and Borwein, as optax transformations."""
