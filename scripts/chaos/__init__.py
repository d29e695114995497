"""Feeds a stream a seeded log, injects faults, and compares what it committed with replay."""
