"""What outlasts the process: the database, its journals and the kill switch."""
