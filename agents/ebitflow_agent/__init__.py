"""The node agent, its drivers and the testbed."""
