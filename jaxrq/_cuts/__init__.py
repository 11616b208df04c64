"""Constrained normalised cuts of graphs and images: section 6 of Zhou, Bai and Li."""
