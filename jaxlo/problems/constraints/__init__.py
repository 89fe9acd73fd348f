"""Constraints as linear rows: stated by the user, or found in clauses and penalty terms."""
