"""Stored releases and what they cost."""
