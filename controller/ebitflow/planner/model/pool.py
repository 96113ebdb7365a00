"""The protocols that are known for one goal, evaluated and ready to be priced."""

from collections.abc import Iterable, Mapping

import numpy as np

from ebitflow.planner.model.evaluate import Column, Evaluator, Resource
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.resources import limit_of
from ebitflow.planner.model.steps import Step
from ebitflow.topology.model import Topology


class Pool:
    """Holds only the protocols that are worth something. Link rates do not enter into it.

    A request runs either sized protocols or flows with credits, and sized ones go first.
    """

    def __init__(self, evaluator: Evaluator, goal: Goal, protocols: Iterable[Step]) -> None:
        self.columns = [
            column
            for column in evaluator.columns(dict.fromkeys(protocols))
            if goal.worth(column) > 0
        ]
        self.is_sized = any(column.sizing for column in self.columns)
        if self.is_sized:
            self.columns = [column for column in self.columns if column.sizing]
        self.values = [goal.worth(column) for column in self.columns]
        self._values = dict(zip((c.step.id for c in self.columns), self.values, strict=True))
        self.measures_early = any(c.sizing and c.sizing.measures_early for c in self.columns)
        self.resources = list(dict.fromkeys(r for column in self.columns for r in column.use))
        self.links = frozenset(r for r in self.resources if isinstance(r, str))
        self.has_limited_memory = len(self.links) < len(self.resources)
        self._most = np.array([column.max_rate_hz for column in self.columns]) * self.values
        index = {resource: number for number, resource in enumerate(self.resources)}
        self._use = np.zeros((len(self.columns), len(self.resources)))
        """For each unit of value."""
        for row, (column, value) in enumerate(zip(self.columns, self.values, strict=True)):
            for resource, amount in column.use.items():
                self._use[row, index[resource]] = amount / value

    def value_of(self, column: Column) -> float:
        return self._values[column.step.id]

    def alone(self, topology: Topology) -> list[float]:
        """What each protocol could yield per second with the network to itself."""
        if not self.columns:
            return []
        limits = np.array([limit_of(topology, resource) for resource in self.resources])
        with np.errstate(divide="ignore", invalid="ignore"):
            yields = np.where(self._use > 0, limits / self._use, np.inf).min(axis=1)
        return list(np.minimum(yields, self._most).tolist())

    def costs(self, prices: Mapping[Resource, float]) -> list[float]:
        """What a unit of value costs by each protocol."""
        return list((self._use @ [prices.get(r, 0.0) for r in self.resources]).tolist())
