"""Picks the bound, the value caps and the queries' shares on a log. Nothing here is private."""
