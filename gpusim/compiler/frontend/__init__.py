"""The front end turns a user's Python function into a graph, by tracing it."""
