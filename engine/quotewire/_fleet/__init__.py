"""Several makers under one set of limits. These are the rules; a store carries the records.

A member writes its claim, and only then reads the book and everyone else's claims. So of any two
members, the one that read last knows the most that the other can have at risk, and no lock is held.
"""
