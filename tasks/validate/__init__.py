"""What the records must meet before any fitting."""
