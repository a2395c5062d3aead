"""Derive's simulator."""
