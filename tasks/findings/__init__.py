"""What a run found: withholding, the summary, and the comparison with the last run."""
