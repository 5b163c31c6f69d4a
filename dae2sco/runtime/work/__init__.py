"""Progress reports, time limits and worker processes, for any kind of work."""
