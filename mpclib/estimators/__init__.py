"""From a measurement to its paths: one extraction loop, and three ways to refine what it finds."""
