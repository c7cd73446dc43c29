"""The three expansions, and the grid and particle filters that check them."""
