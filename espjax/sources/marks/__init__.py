"""Decides, for every source alike, which marks are seizures, and accounts for the rest."""
