"""Plain mathematics that knows no model."""
