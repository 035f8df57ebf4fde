"""Zero-mean Gaussian algebra behind one protocol. Trends and statistics live in `kriging`."""
