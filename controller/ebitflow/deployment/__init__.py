"""Writes what an operator needs to deploy a network."""
