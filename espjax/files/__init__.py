"""Atomic writes, text and tables."""
