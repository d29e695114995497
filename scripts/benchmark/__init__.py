"""stream-attr beside the same job written by hand, in one run. docs/performance.md has the method."""
