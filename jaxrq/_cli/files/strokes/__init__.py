"""Turns a picture of strokes into class labels. The entry point is `decode`."""
