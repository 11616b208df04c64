"""Speed against the best peers, at equal accuracy. Run `python -m benchmarks`."""
