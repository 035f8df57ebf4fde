"""Orderings, nearest neighbours and many small factors, for `vecchia`, `local` and the likelihood."""
