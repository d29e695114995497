"""Loads released rows into a table of a database."""
