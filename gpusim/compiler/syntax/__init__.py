"""Python's control flow is rewritten into calls, which trace it as branches and loops.

This is the method of AutoGraph: Moldovan and others (2019), "AutoGraph: imperative-style coding
with graph-based performance", MLSys. `source` finds a function's syntax tree, `rewriting` turns it
into calls of `runtime`, and the other modules are what those calls do.
"""
