"""The folder that holds all state, with its locks, digests, failures and recovery.

A folder's path comes in, and a `Workspace` goes out. Open `folders` first. `migrations` has all
that older workspaces need.
"""
