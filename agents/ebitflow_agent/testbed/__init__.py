"""The emulated physical layer. It shares no formula with the planner."""
