"""From replicates to measures: moments, tallies and integrals."""
