"""The equations of any order, in integers and fractions: no JAX, dimension or model."""
