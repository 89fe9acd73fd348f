"""The hybrid GA, DSMGA-II and MuPPetS."""
