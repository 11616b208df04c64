"""The parts of the command line besides its arguments."""
