"""Day-ahead plans that keep the grid in limits, and what that costs (Hashemipour et al. 2024)."""

from commonwatt.core.planning.secure.operator import Operator
from commonwatt.core.planning.secure.plan import plan_secure_day

__all__ = ["Operator", "plan_secure_day"]
