"""From a study's sources to its checked analysis table."""
