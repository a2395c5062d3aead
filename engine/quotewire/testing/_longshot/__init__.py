"""Longshot's simulator, and a feed of the prices that it settles on."""
