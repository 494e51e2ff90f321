"""Simulated records with a known truth, and the paper's simulation study.

A size and a seed come in, and a `Scenario` goes out. Open `scenarios` first.
"""
