"""A simulator is a model that draws its own random numbers, from its parameter `rng`."""
