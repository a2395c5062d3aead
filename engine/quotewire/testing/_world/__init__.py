"""The virtual clock, and what every simulator shares: sockets, faults and habits."""
