"""Released rows, as people and programs read them. Nothing here sees raw data."""
