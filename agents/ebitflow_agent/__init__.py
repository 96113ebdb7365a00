"""The node agent, its drivers and the testbed. Only `ebitflow_agent.drivers` is public."""
