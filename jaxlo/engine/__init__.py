"""Runs algorithms: in chunks, in threads or in lanes, with limits and progress."""
