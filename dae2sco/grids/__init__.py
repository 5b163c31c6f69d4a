"""Grid files to a model and its data. Nothing else in the package knows of power systems."""
