"""Drawing only: arrays in, a Matplotlib figure out. Importing `mpclib` does not load this package."""
