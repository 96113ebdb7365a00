"""Carries out a schedule pair by pair: a state machine with no I/O and no clock."""
