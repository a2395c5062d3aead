"""The book that a fleet shares, on PostgreSQL. psycopg is imported only when one is opened."""
