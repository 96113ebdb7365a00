"""What all parts of an executor work on: its schedule, its qubits and its messages."""
