"""Settings: what they are, and how they are read from TOML and the environment."""
