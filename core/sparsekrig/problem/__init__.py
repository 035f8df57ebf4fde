"""What the user gives, checked and placed in the model's space."""
