"""What can be read off the equations: their structure, their symmetries, and the special forms that methods need."""
