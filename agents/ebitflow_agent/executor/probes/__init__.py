"""Measures links, and holds finished pairs against their promises."""
