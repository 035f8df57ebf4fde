"""Pictures of results. A module here offers `draw(result) -> Figure`; see `figure.picture_of`."""
