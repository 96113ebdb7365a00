"""Believes a device only as far as its answers can be right, and keeps account of its faults."""
