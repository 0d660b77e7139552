"""The command: options, messages and progress."""
