"""What the controller knows and decides. No I/O: events in, messages out."""
