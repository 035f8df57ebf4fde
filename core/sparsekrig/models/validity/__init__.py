"""Whether a model may be used in so many dimensions, and the evidence."""
