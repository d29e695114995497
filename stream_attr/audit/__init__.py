"""Attacks a configuration with adjacent logs, through the real engine and the real release."""
