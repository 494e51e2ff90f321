"""The nuisance models: of the outcome, the treatment and censoring."""
