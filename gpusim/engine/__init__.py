"""What all methods share: random streams, the run loop, statistics and results. Private."""
