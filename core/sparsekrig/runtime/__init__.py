"""Threads, memory, progress and compilation. Nothing here knows geostatistics."""
