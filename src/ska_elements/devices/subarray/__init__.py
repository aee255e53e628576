"""Subarrays and capabilities."""
