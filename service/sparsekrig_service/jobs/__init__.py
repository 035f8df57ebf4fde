"""Requests in the web process: `admission` takes them, and `runner` works off the durable queue."""
