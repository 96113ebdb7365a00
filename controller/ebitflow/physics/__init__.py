"""States, operations and hardware. docs/concepts.md gives the formulas."""
