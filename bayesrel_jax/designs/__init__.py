"""Designs: how a study's data sets are collected."""

from bayesrel_jax.designs.base import Design
from bayesrel_jax.designs.lifetimes import (
    Complete,
    ProgressiveTypeII,
    RandomCensoring,
    TypeI,
    TypeII,
)
from bayesrel_jax.designs.process import FailureTruncated, TimeTruncated

__all__ = [
    "Complete",
    "Design",
    "FailureTruncated",
    "ProgressiveTypeII",
    "RandomCensoring",
    "TimeTruncated",
    "TypeI",
    "TypeII",
]
