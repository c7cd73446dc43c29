"""Templates, vertices by autodiff, and their contraction by einsum."""
