"""What was left out: how much it would have to matter, and whether a control outcome shows it."""
