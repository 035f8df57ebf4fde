"""One reader for each format, and the search for a table and its columns."""
