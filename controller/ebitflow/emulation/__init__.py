"""Runs plans on the testbed: in virtual time, or as a cluster of real processes."""
