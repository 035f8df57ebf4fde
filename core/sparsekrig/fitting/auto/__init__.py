"""Choosing a model when the user gives none."""
