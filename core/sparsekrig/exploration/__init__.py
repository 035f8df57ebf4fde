"""A first look at data, before there is a model."""
