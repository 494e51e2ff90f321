"""The settings and the servers that flows run against."""
