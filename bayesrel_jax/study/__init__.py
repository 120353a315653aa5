"""Monte Carlo studies: what to simulate, how to run it, and what to measure."""
