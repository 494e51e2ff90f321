"""The folder that holds all state: its locks, digests, failures and recovery."""
