"""Levels over several periods: each is fitted alone, and then they borrow from each other."""
