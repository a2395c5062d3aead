"""What every engine is made of: actions, timers, the connection, and the records of money."""
