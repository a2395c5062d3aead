"""What every part of the runtime uses: errors, text, the logger, forks and background writes."""
