"""Coincall's simulator."""
