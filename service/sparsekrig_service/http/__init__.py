"""What all routes share: keys, bodies, formats, problems, metrics, and the making of a computing route."""
