"""The problems, each with its entry point, its solvers and its derivative rule."""
