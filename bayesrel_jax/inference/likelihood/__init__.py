"""Maximum likelihood: one general maximiser, closed forms, and confidence bounds."""
