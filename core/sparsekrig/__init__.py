"""Exact sparse kriging at scale."""
