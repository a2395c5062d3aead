"""Longshot."""
