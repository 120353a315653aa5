"""Designs: how a study's data sets are collected."""

from bayesrel_jax.designs.base import Design
from bayesrel_jax.designs.lifetimes import (
    Complete,
    ProgressiveTypeII,
    RandomCensoring,
    TypeI,
    TypeII,
)

__all__ = ["Complete", "Design", "ProgressiveTypeII", "RandomCensoring", "TypeI", "TypeII"]
