"""Arrays in, arrays out. The engine knows nothing of FITS, click or rich."""
