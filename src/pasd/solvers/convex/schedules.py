"""How the ADMM penalty μ moves, and when to stop."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


class Residuals(NamedTuple):
    """Frobenius norms after an iteration, with X = T − E."""

    primal: float  # ‖X − Z_n‖, over ‖X‖
    change: float  # ‖ΔE‖, over ‖X‖
    dual: float  # μ‖ΔE‖, over ‖Y_n‖
    violations: int  # entries of the X − Z_n that reach the schedule's entrywise tolerance
    saturated: bool  # whether every Z_n is at its rank bound


@dataclass
class Schedule:
    """μ grows by a fixed ratio up to a limit, until both relative residuals are below `tol`.

    With `mu` unset, it starts at `start` times the least value at which some SVT is not zero.
    `excess` is the over-relaxation: how far the E step looks beyond the Z_n.
    """

    tol: float
    mu: float = 0.0
    start: float = 1.0
    rho: float = 1.0
    mu_max: float = math.inf
    excess: float = 0.0

    def ratio(self) -> float:
        """The factor between this iteration's penalty and the next one's."""
        return min(self.rho, self.mu_max / self.mu)

    def record(self, residuals: Residuals) -> bool:
        """Take note of an iteration; return whether to stop."""
        return max(residuals.primal, residuals.change) < self.tol

    def settled(self) -> bool:
        """Whether a stop means that the iterate is near a solution, and not merely feasible."""
        return True

    def warnings(self, typical: float) -> tuple[str, ...]:
        """Warnings, given the modulus of a typical entry."""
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
    """μ follows the balance of the residuals, and may fall.

    A growing μ makes any iterate feasible, right or wrong. While the iterate is improving, each
    step of E is about as long as the primal residual, and the dual residual falls like its cube
    root. Once μ has outrun the iterate, both lag. So μ grows fast in the first case and falls
    in the second. On data with no exact split that balance would last for thousands of
    iterations, for no visible gain, so the least ratio allowed rises steadily and forces an end.
    It rises sooner while the rank bounds are saturated, as the convex optimum is then out of reach.
    """

    rho: float = 1.3
    least: float = 0.8
    balance: float = 1.35
    caution: float = 0.104
    duals: list[float] = field(default_factory=list)

    def record(self, residuals: Residuals) -> bool:
        self.duals.append(residuals.dual)
        self.least = min(self.least + (0.02 if residuals.saturated else 0.0025), 1.2)
        if len(self.duals) >= 3:  # the first steps of E only take up the largest outliers
            balance = self.balance * (residuals.primal / max(residuals.change, 1e-30)) ** 2
            caution = self.caution * residuals.primal**0.3 / max(residuals.dual, 1e-30)
            self.rho = max(min(balance, caution, 2.0), self.least)
        return super().record(residuals)

    def settled(self) -> bool:
        # The last few values only: by then μ is large enough to magnify rounding errors.
        return min(self.duals[-10:]) < 0.05 * (1 + self.excess)


@dataclass
class Relaxed(Adaptive):
    """Over-relaxed ADMM (Eckstein and Bertsekas), for a sum of norms.

    An error that only one mode's SVT removes loses just 1/N of itself in a step, and that limits
    how fast μ may grow. A longer step does little at the same μ, but it lets μ grow faster.
    """

    excess: float = 0.3
    rho: float = 1.8
    balance: float = 5.0
    caution: float = 0.2
