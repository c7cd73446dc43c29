"""Text that people write: encodings, names, expressions and TOML, and limits on their size."""
