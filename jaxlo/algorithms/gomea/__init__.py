"""GOMEA under its schemes, the original P3, and GOMEA on a known graph."""
