"""The whole job on recorded logs, with no service."""
