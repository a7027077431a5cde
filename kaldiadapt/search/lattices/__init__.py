"""What is computed from the lattice that a search has kept."""
