"""The one kriging layer over all engines: data, trend, and the conditioned field."""
