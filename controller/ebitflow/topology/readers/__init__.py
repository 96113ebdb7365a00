"""Readers for the formats of other programs. Each gives a draft."""
