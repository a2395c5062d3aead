"""All that the runtime knows of each venue."""
