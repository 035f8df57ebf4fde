"""Requests that are one request repeated: on each group of the data, or on each of their indicators."""
