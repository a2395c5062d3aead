"""What the option simulators share."""
