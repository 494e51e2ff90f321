"""Decide what the values of a column mean: labels, numbers or dates."""
