"""The user's model and data, their validation, and the problem that they are lowered into."""
