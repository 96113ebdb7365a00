"""Checks that a driver means what the interface says, on three nodes in a row."""

from ebitflow_agent.drivers._conformance.suite import Verdict, check_conformance

__all__ = ["Verdict", "check_conformance"]
