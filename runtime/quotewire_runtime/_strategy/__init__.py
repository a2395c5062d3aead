"""The user's strategy: loading it, what it may see, and calling it safely."""
