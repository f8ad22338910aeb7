"""All Markov chain methods share this package's driver, checks and results. It is private."""
