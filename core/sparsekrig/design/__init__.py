"""Where to sample next, and what each station adds."""
