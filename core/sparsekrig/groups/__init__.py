"""Many maps at once: the data in groups, the work that those share, and their results side by side."""
