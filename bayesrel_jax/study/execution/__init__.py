"""Running a scenario: compiling it, batching it, and spreading it over threads or workers."""
