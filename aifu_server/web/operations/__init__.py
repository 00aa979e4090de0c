"""What operators and tools see of the server: OpenAPI, metrics and traces. Each loads its library on first use."""
