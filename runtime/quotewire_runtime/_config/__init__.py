"""Reading and checking the config, and the secrets that stay out of it."""
