"""`--preset accurate`: Wiener filters in overlapping windows, guided by the tested estimate."""
