"""What a running bot shows of itself: logs, metrics and recordings."""
