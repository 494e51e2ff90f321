"""Vector treatments: many on/off components or doses at once."""
