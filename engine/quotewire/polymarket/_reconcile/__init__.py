"""Holds our book to the venue's lists of trades and positions, and to the wallet's cash."""
