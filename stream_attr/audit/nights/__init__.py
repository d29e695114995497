"""Attacks several nights in a row of the real `advance`, on files in a temporary folder."""
