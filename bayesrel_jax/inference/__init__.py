"""Posteriors and maximum likelihood: what serves any model here, and a folder for each family."""
