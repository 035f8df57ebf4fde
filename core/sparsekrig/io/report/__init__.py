"""A result as one HTML file for a reader who did not make it."""
