"""One file a paper: its data, printed values and studies."""
