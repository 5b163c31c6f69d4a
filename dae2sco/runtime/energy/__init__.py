"""The sparse proof of a path, for equations in gradient form. Only the method `energy` relies on it."""
