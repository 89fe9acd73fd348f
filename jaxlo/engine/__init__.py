"""Runs algorithms: in chunks, in threads or in seats, with limits and progress."""
