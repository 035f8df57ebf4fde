"""Vecchia's approximation: each point conditions on a few neighbours that come earlier in an ordering."""
