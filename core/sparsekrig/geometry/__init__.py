"""Where things are: sites, grids, coordinate systems and neighbours."""
