"""What every layer stands on: bits, random numbers, loops, errors, and the habits of XLA."""
