"""Estimates of how a model's sills vary over the map."""
