"""Files and specs to problems."""
