"""Quicker stand-ins for a posterior, built once for one scenario of a study."""
