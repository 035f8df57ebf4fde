"""What can be computed about a model: spectra, properties, numerical validity and counter-examples."""
