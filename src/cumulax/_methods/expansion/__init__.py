"""What one engine does for all three expansions: evolve, update, guard and report."""
