"""Attribution and contribution bounding on batches of columns. No I/O, clocks or randomness."""
