"""The paper's own objects: its equations, and its Gaussian fields."""
