"""The default algorithm: a portfolio, and the methods that only it uses."""
