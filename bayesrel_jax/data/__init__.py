"""The data sets that models take."""
