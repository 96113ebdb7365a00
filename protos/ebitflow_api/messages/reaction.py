"""How fast our agents are, which the planner and the testbed must agree on."""

USUAL_REACTION_S = 0.002
"""From a herald to its operation, in real time. `ebitflow bench --only reaction` measures it."""
