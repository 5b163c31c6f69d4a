"""A problem to the text of a module, and back."""
