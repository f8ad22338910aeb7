"""The intermediate representation is a graph of array operations with static shapes."""
