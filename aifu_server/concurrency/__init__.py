"""General tools for tasks, threads and time. Nothing here knows of workflows."""
