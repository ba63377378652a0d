"""Rules for updating the ADMM penalty μ, and for stopping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class Residuals(NamedTuple):
    """Frobenius norms after an iteration, with X = T − E."""

    primal: float  # ‖X − Z_n‖, over ‖X‖
    change: float  # ‖ΔE‖, over ‖X‖
    dual: float  # μ‖ΔE‖, over ‖Y_n‖
    violations: int  # entries of the X − Z_n that reach the schedule's entrywise tolerance
    saturated: bool  # whether every Z_n is at its rank bound


def relative_residuals(
    sums: Sequence[float], norms: int, typical: float, saturated: bool
) -> tuple[Residuals, float]:
    """Return the residuals and ‖X‖, from the sums of an `admm_sweep` over so many norms."""
    misfit, change, size, multipliers, violations = sums
    size = max(size, typical**2)  # X tends to zero if T is purely sparse
    primal, step = math.sqrt(misfit / norms / size), math.sqrt(change / size)
    dual = math.sqrt(norms * change / multipliers) if multipliers else 0.0
    return Residuals(primal, step, dual, int(violations), saturated), math.sqrt(size)


@dataclass
class Schedule:
    """μ grows by a fixed ratio up to a limit, until both relative residuals are below `tol`.

    With `mu` unset, it starts at `start` times the least value at which some SVT is not zero.
    The update of E is over-relaxed by the factor 1 + `relaxation`.
    """

    tol: float
    mu: float = 0.0
    start: float = 1.0
    rho: float = 1.0
    mu_max: float = math.inf
    relaxation: float = 0.0

    def ratio(self) -> float:
        """Return the next iteration's penalty divided by this one's."""
        return min(self.rho, self.mu_max / self.mu)

    def record(self, residuals: Residuals) -> bool:
        """Record an iteration's residuals, and return whether to stop."""
        return max(residuals.primal, residuals.change) < self.tol

    def converged(self) -> bool:
        """Return whether the last iterate is near a solution, and not merely feasible."""
        return True

    def warnings(self, typical: float) -> tuple[str, ...]:
        """Return the warnings about the stopping rule, given the modulus of a typical entry."""
        return ()


@dataclass
class Entrywise(Schedule):
    """Algorithm 1's rule: stop once every entry of every T − Z_n − E is below `tol`."""

    def record(self, residuals: Residuals) -> bool:
        return not residuals.violations

    def warnings(self, typical: float) -> tuple[str, ...]:
        if self.tol < typical / 10:
            return ()
        return (
            f"the paper's schedule stops at an absolute error of `tol`, which is "
            f"{self.tol / typical:.2g} times a typical entry, so it may have stopped at zero; "
            "scale the data up, lower `tol`, or leave `schedule` out",
        )


@dataclass
class Adaptive(Schedule):
    """μ follows the balance of the residuals, and may fall. It is multiplied by

        ρ = max(min(change_gain · (primal / change)², dual_gain · primal^0.3 / dual, 2), least_rho).

    A growing μ makes any iterate feasible, right or wrong. While the iterate is improving, the
    change of E is about as large as the primal residual, and the dual residual falls like its cube
    root, so ρ is large. Once μ is too large for the iterate, both exceed those values, and μ falls.
    On data with no exact split that balance would last for thousands of iterations, for no visible
    gain, so `least_rho` rises steadily and forces an end. It rises faster while the rank bounds are
    saturated, as the convex optimum cannot then be attained.
    """

    rho: float = 1.3
    least_rho: float = 0.8
    change_gain: float = 1.35
    dual_gain: float = 0.104
    duals: list[float] = field(default_factory=list)

    def record(self, residuals: Residuals) -> bool:
        self.duals.append(residuals.dual)
        self.least_rho = min(self.least_rho + (0.02 if residuals.saturated else 0.0025), 1.2)
        if len(self.duals) >= 3:  # the first updates of E only take up the largest outliers
            by_change = self.change_gain * (residuals.primal / max(residuals.change, 1e-30)) ** 2
            by_dual = self.dual_gain * residuals.primal**0.3 / max(residuals.dual, 1e-30)
            self.rho = max(min(by_change, by_dual, 2.0), self.least_rho)
        return super().record(residuals)

    def converged(self) -> bool:
        # The last few values only: by then μ is large enough to magnify rounding errors.
        return min(self.duals[-10:]) < 0.05 * (1 + self.relaxation)


@dataclass
class Relaxed(Adaptive):
    """Over-relaxed ADMM (Eckstein and Bertsekas), for a sum of norms.

    An error that only one mode's SVT removes loses just 1/N of itself in a step, and that limits
    how fast μ may grow. A longer step does little at the same μ, but it lets μ grow faster.
    """

    relaxation: float = 0.3
    rho: float = 1.8
    change_gain: float = 5.0
    dual_gain: float = 0.2
