"""A study's result as text and as CSV."""
