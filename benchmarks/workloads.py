"""The problems that every contender solves, with their exact answers."""

import math

DIMENSIONS = 10

# Random walk on a standard normal. Each contender returns the mean square of a coordinate.
CHAINS = 4096
SCALE = 2.38 / math.sqrt(DIMENSIONS)
MEAN_SQUARE = 1.0

# P(the sum of standard normals > THRESHOLD), from normals that are shifted to the threshold.
THRESHOLD = 5 * math.sqrt(DIMENSIONS)
SHIFT = THRESHOLD / DIMENSIONS
TAIL_PROBABILITY = math.erfc(5 / math.sqrt(2)) / 2
