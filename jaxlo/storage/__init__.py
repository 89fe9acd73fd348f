"""What is kept: results, checkpoints, their folders, and compiled programs."""
