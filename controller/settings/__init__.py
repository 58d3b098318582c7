"""What the TOML files may say. Nothing here loads a numeric library."""
