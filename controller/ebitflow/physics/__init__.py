"""States, operations and hardware. docs/physics.md gives the formulas."""
