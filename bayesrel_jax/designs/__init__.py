"""Designs: how a study's data sets are collected."""

from bayesrel_jax.designs.base import Design

__all__ = ["Design"]
