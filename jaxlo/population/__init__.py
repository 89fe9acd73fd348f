"""The containers that operators work on."""
