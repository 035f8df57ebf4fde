"""Classes as the variable, and indicators at thresholds: what turns kriged zeros and ones into a result."""
