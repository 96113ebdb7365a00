"""A control plane for quantum repeater networks."""
