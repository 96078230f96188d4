"""One cluster's LP in HiGHS. Members that decide nothing only move its bounds, so it stays warm."""

from typing import Any

import highspy
import numpy as np

from commonwatt.core.model.arrays import Floats, Ints
from commonwatt.core.model.errors import SolverError
from commonwatt.core.planning.columns import NO_ROW, Layout

LARGE_VARIABLES = 50_000
"""The simplex method's time from a cold start grows with the square of the variables."""
SAMPLE_VARIABLES = 12_000
"""A large program starts from the prices in a sample of its members, of about this size."""


def new_solver() -> Any:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("simplex_scale_strategy", 0)
    solver.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex is free to restart
    return solver


class Program:
    """The LP of the members `active`, joined by any others through `pool_with`."""

    def __init__(self, layout: Layout, active: Ints, solver: Any = None) -> None:
        self.layout, self._active = layout, active
        columns = self.columns = layout.columns(active)
        self.high: Floats = columns.high
        """The variables' upper bounds, with no direction closed."""
        self.summed = 2 * layout.pool.buy.size
        """How many of the first variables belong to the summed members."""
        self.solver = solver or new_solver()
        used = columns.rows != NO_ROW
        rows, index = np.unique(columns.rows[used], return_inverse=True)
        side = layout.right_side[rows]
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))[:-1]])
        count = len(columns.cost)
        self.solver.passModel(
            *(count, len(rows), len(index), 1, 1, 0.0),  # by columns, minimise, no offset
            *(columns.cost, columns.low, columns.high, side, side),
            *(starts.astype(np.int32), index.astype(np.int32), columns.weights[used]),
            np.zeros(count, np.int32),
        )

    def pool_with(self, deficit_kwh: Floats, surplus_kwh: Floats) -> None:
        """Set what the summed members lack and have, each (T, R)."""
        self.high[: self.summed] = np.concatenate([deficit_kwh.ravel(), surplus_kwh.ravel()])
        self.set_high(np.arange(self.summed), self.high[: self.summed])

    def set_high(self, chosen: Ints, high: Floats) -> None:
        low = self.columns.low[chosen]
        self.solver.changeColsBounds(len(chosen), chosen.astype(np.int32), low, high)

    def run(self) -> float:
        """Solve, and give the objective in currency."""
        large = len(self.high) > LARGE_VARIABLES and len(self._active) > 1
        if large and not self.solver.getBasis().valid:
            self._start_from(self._sampled_price())
        self.solver.run()
        if self.solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self.solver.clearSolver()  # a stale basis can fail where a fresh start does not
            self.solver.run()
        status = self.solver.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            reason = self.solver.modelStatusToString(status)
            raise SolverError(f"The day's dispatch has no answer: {reason}.")
        return self.solver.getObjectiveValue() / self.layout.scale

    def _sampled_price(self) -> Floats:
        """(T,) the shadow price in a small pool of the same mix."""
        step = max(2, len(self.high) // SAMPLE_VARIABLES)
        sample = Program(self.layout, self._active[::step])
        sample.pool_with(*np.split(self.high[: self.summed] / step, 2))
        sample.run()
        return sample.price()

    def _start_from(self, price: Floats) -> None:
        """Let each member answer a guessed price by itself, which is quick, then tie the pool.

        The pool's equations sum to zero, so the guess changes the way and never the optimum.
        """
        columns, slots, solver = self.columns, self.layout.slots, self.solver
        pooled = (columns.rows != NO_ROW) & (columns.rows < slots)
        paid = (pooled * columns.weights).sum(axis=1) * price[columns.slot] * self.layout.scale
        every = np.arange(len(paid), dtype=np.int32)
        cost = np.array(solver.getLp().col_cost_[: len(paid)])
        solver.changeColsCost(len(every), every, cost - paid)
        for slack in (highspy.kHighsInf, 0):
            for row in range(slots):
                solver.changeRowBounds(row, -slack, slack)
            solver.run()
        solver.changeColsCost(len(every), every, cost)

    def values(self) -> Floats:
        """(V,) the last answer."""
        return np.array(self.solver.getSolution().col_value[: len(self.high)])

    def price(self) -> Floats:
        """(T,) the pool's shadow price, per kWh as sold."""
        return np.array(self.solver.getSolution().row_dual[: self.layout.slots]) / self.layout.scale
