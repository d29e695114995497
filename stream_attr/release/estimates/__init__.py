"""Figures that are worked out from released basis rows. They see noisy values only, so they cost no ε."""
