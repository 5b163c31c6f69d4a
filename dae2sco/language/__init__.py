"""Text and data to a `Model`."""
