"""What can be read off the equations."""
