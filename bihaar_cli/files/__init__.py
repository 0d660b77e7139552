"""FITS in and out, and the other files that a run reads or writes."""

from collections.abc import Callable

Warn = Callable[[str], None]
"""Takes note of something that the user should know but that stops nothing."""
