"""The tools for an MCP host. Each calls services as the caller of its request, and its docstring is for the model."""
