"""From the ids and column names in a request to arrays."""
