"""Jobs are durable exchanges that nobody has to wait for. They wait on disk, and run like any other exchange."""
