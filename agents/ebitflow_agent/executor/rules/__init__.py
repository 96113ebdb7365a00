"""What a node does by itself and at once: writes a schedule's rules, and reads their events."""
