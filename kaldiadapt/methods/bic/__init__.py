"""BIC mixture allocation (Kolar and Muller)."""
