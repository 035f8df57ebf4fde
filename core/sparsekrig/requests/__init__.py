"""Typed requests and their results, shared by the command line and HTTP."""
