"""From attributed credit to noisy cells."""
