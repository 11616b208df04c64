"""Linear operators: one module for each form, and the conversion from what users hold."""
