"""Predicting rows from the other rows, and scoring the result."""
