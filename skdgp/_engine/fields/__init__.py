"""The algebra of many outputs: their basis, their gaps, a GP that they share, and their errors."""
