"""Molinares (2011): one module for each model of the thesis."""
