"""Plans on a NetworkX graph, and names the link that is most worth upgrading."""

import networkx as nx

import ebitflow

graph = nx.Graph()
nx.add_path(graph, ["Alice", "R1", "R2", "R3", "Bob"], length_km=40)
nx.add_path(graph, ["R1", "R4", "R3"], length_km=55, fidelity=0.96)
graph.edges["R3", "Bob"]["length_km"] = 60

network = ebitflow.load_topology(graph)
for strategy in ("code", "optimal"):
    plan = ebitflow.plan(network, "Alice", "Bob", strategy=strategy)
    print(f"{strategy}: {plan.capacity_bps:.1f} private bit/s from {len(plan.protocols)} protocols")
print(f"Upgrade {plan.links[0].link} first.")
