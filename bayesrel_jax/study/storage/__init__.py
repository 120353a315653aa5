"""What a study keeps on disk, and how it knows itself again."""
