# What `python rule_device.py A B C` plays. Its controllers act in the cycle of a pair's birth.
hardware: {p1: 1, p2: 1, eta: 1, memory_qubits: 4, t_cut_s: 30, rule_s: 0.00001}
links:
  - {a: A, b: B, rate_hz: 200, fidelity: 1}
  - {a: B, b: C, rate_hz: 200, fidelity: 1}
