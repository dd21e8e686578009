"""What users write, its reduction to the one form that the methods know, and what they get back."""
