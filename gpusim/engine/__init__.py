"""The engine has what all methods share: random streams, run loops, statistics and results."""
