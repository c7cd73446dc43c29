"""The exact filter for one or two states, on a grid."""
