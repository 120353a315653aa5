"""Camara and Tsokos (2005): sums over earlier estimates, in place of integrals."""
