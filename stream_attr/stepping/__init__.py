"""Measures a log that never ends, one step through time after another. Nightly runs and the stream share it."""
