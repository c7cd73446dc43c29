"""`cx.verify`: judging a method by particles that share none of its approximations."""
