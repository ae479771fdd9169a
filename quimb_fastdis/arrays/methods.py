"""The values of ``method``: small frozen objects that say how to find a unitary."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.random import Generator

from ..numerics.backend import Array, Dims, Info, eps
from ..numerics.checks import (
    as_unitary,
    check_finite,
    check_flag,
    check_int,
    check_real,
)
from ..numerics.entry import warn
from ..numerics.lbfgs import Options, Run
from ..numerics.matrices import identity
from ..numerics.split import Truncation, check_cutoff
from ..numerics.tracing import check_eager, transferred
from .clifford import best_clifford
from .cuts.cut import schmidt_count
from .dispatch import best_of_tries, fast_starts
from .fast import LastStep, LastSteps, Unitaries
from .kernels.calls import is_small
from .objectives import Cost
from .problem import Problem
from .refine.auto import less_entropy, less_loss
from .refine.converge import discards_nothing
from .refine.polish import LARGE_GATE
from .refine.solvers import (
    TRUNCATING_ALPHA,
    TRUNCATING_OPTIONS,
    in_turn,
    report,
    solve_converged,
    solve_for_cutoff,
    solve_polished,
)

# The iterative methods try both starts. Löwdin's start halves the error of an isoTNS,
# and the paper's start is often the better start in a MERA.
_BOTH_STARTS = LastStep.I_MAJOR, LastStep.LOWDIN


class Method(ABC):
    """A way to find a disentangler. Its attributes tell the workflows what it is.

    Attributes
    ----------
    is_discrete : bool
        Its gates come from a finite set, so a fit must not move them.
    is_identity : bool
        It finds no gates at all.
    needs_qubits : bool
        It works on two qubits only.
    compares_costs : bool
        It chooses its gate by a cost, and so looks at both sides beside spectators.
    can_resume : bool
        Its `resume` goes on from a given unitary.
    guards_loss : bool
        It promises that ``max_bond`` cuts no more than it would with no gate.
    """

    is_discrete = False
    is_identity = False
    needs_qubits = False
    guards_loss = False

    @property
    def compares_costs(self) -> bool:
        return True

    @property
    def can_resume(self) -> bool:
        return False

    @abstractmethod
    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        """The matrices ``U[..., (i, j), k]``, on the backend of the problem.

        A method must keep to the problem's sectors, or refuse them.
        """

    def solve_for_split(
        self,
        problem: Problem,
        truncation: Truncation,
        rng: Generator,
        info: Info | None,
        at_bond: Problem | None = None,
    ) -> Array:
        """`solve` for a problem with no batch, if this truncation follows the gate.

        ``at_bond`` has the tensor that is truncated, if the problem has other tensors.
        """
        return self.solve(problem, rng, info)

    def resume(self, problem: Problem, start: Array) -> Array:
        """Optimise the unitary of one tensor from ``start[(i, j), k]`` alone."""
        raise NotImplementedError

    def warn_if_unlimited(self, truncation: Truncation) -> None:  # noqa: B027
        """Warn if the method aims at a limit that the following split does not have."""


MethodLike: TypeAlias = str | Method | Callable[[Array, Dims, Generator], Array]


@dataclass(frozen=True)
class Fast(Method):
    """Slagle's algorithm (arXiv:2104.08283). It does not iterate.

    Parameters
    ----------
    tries : int, optional
        Run with this many random vectors, and keep the lowest von Neumann entropy.
    both_orders : bool, optional
        Orthonormalise the unitary's rows (i, j) both with i and with j running fastest,
        and keep the lower entropy. Löwdin's way has no order, and ignores this.
    orthogonalize : {"gram-schmidt", "lowdin"}, optional
        The last step. Gram-Schmidt is the paper's step. ``"lowdin"`` takes a weighted
        polar factor instead. It takes a few times as long, and usually ends far nearer
        the least entropy. The weights are ours, and the polar factor is the usual start
        of isoTNS codes (Zaletel and Pollmann, arXiv:1902.05100).

    See Also
    --------
    Polished : The same unitary, refined by a few steps.
    find_disentangler : Takes a method, as most functions do.

    Examples
    --------
    The entropy of a bond after no gate, the paper's gate, and Löwdin's gate:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(8, 4, phys_dim=4, seed=0)
    >>> for method in "identity", fd.Fast(), fd.Fast(orthogonalize="lowdin"):
    ...     out, gate = fd.disentangle_bond(psi, 3, method=method, seed=0)
    ...     print(f"{fd.entanglement_entropy(out, out.site_inds[:4]):.2f}")
    1.05
    0.72
    0.57
    """

    tries: int = 1
    both_orders: bool = False
    orthogonalize: str = "gram-schmidt"  # also for older pickles, which lack it

    def __post_init__(self) -> None:
        check_int(self.tries, "tries")
        check_flag(self.both_orders, "both_orders")
        if self.orthogonalize not in ("gram-schmidt", "lowdin"):
            raise ValueError(
                'orthogonalize must be "gram-schmidt" or "lowdin", not '
                f"{self.orthogonalize!r}."
            )

    @property
    def compares_costs(self) -> bool:
        has_two_orders = self.both_orders and self.orthogonalize != "lowdin"
        return self.tries > 1 or has_two_orders

    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        # Without the kernel, NumPy is no faster than the tensors' own backend.
        viewed = problem.in_numpy()
        if viewed is not problem and not is_small(viewed.tensors[0]):
            viewed = problem
        last_steps: LastSteps = (LastStep.I_MAJOR,)
        if self.orthogonalize == "lowdin":
            last_steps = (LastStep.LOWDIN,)
        elif self.both_orders:
            last_steps = LastStep.I_MAJOR, LastStep.J_MAJOR
        U = best_of_tries(viewed, self.tries, last_steps, rng)
        return problem.on_own_backend(U)


@dataclass(frozen=True)
class Polished(Method):
    """The fast unitary, then a few polar steps on the Rényi-2 entropy.

    The steps are those of Hauschild et al., arXiv:1711.01288. The von Neumann entropy
    that they leave is never above the fast unitary's, nor above the identity's. From
    ``chi1 * chi2 = 16`` on, Löwdin's unitary is a second start. On a large bond the
    steps run on a small core of the tensor. On a real tensor they can stop in a local
    minimum.

    Parameters
    ----------
    max_steps : int, optional
        The most polar steps from one start.
    tol : float, optional
        Stop once the gains so far suggest that less than this fraction of the Rényi-2
        entropy is left to gain.

    See Also
    --------
    Fast : The start of the polar steps.
    Converged : The minimum itself, and other costs.

    Examples
    --------
    The entropy of a bond after the fast gate, and after polishing:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(8, 4, phys_dim=4, seed=0)
    >>> for method in fd.Fast(), fd.Polished():
    ...     out, gate = fd.disentangle_bond(psi, 3, method=method, seed=0)
    ...     print(f"{fd.entanglement_entropy(out, out.site_inds[:4]):.2f}")
    0.72
    0.56
    """

    max_steps: int = 30
    tol: float = 2e-2

    def __post_init__(self) -> None:
        check_int(self.max_steps, "max_steps", 0)
        check_real(self.tol, "tol")

    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        viewed = problem.in_numpy()
        is_large = viewed.tensors[0].shape[-3] >= LARGE_GATE
        last_steps = _BOTH_STARTS if is_large else (LastStep.I_MAJOR,)
        starts = fast_starts(viewed, last_steps, rng)
        U = solve_polished(viewed, starts, int(self.max_steps), float(self.tol), info)
        return problem.on_own_backend(U)


@dataclass(frozen=True)
class Auto(Method):
    """The method ``"auto"``, which is never worse than no gate.

    A gate is polished if it is small, or has one short and one long leg. Any other gate
    is Löwdin's, or a few polar steps from the identity. Before a ``max_bond`` that
    cuts, the gate lowers the discarded weight.
    """

    guards_loss = True

    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        k, a, b = problem.tensors[0].shape[-3:]
        chi1, chi2 = problem.dims
        # With one short and one long leg, as at the end of an MPS, Löwdin's gate can
        # leave 75% more entropy than the polished gate.
        is_lopsided = (a < chi1 and b > chi2) or (a > chi1 and b < chi2)
        if k < LARGE_GATE or is_lopsided:
            return _NAMED["polished"].solve(problem, rng, info)
        viewed = problem.in_numpy()
        (start,) = fast_starts(viewed, (LastStep.LOWDIN,), rng)
        return problem.on_own_backend(less_entropy(viewed, start))

    def solve_for_split(
        self,
        problem: Problem,
        truncation: Truncation,
        rng: Generator,
        info: Info | None,
        at_bond: Problem | None = None,
    ) -> Array:
        viewed = (at_bond or problem).in_numpy()
        count = schmidt_count(viewed.tensors[0], viewed.dims)
        if count <= (truncation.max_bond or count):
            return self.solve(problem, rng, info)

        def least_entropy() -> Array:
            return transferred(self.solve(problem, rng, info), viewed.tensors[0])

        (start,) = fast_starts(viewed, (LastStep.LOWDIN,), rng)
        U = less_loss(viewed, truncation, start, least_entropy, info)
        return problem.on_own_backend(U)


@dataclass(frozen=True)
class Converged(Method):
    """A local minimum of an entropy, a discarded weight or a rank, by L-BFGS.

    It never ends above its start or the identity, on its own cost. If no gate gains,
    it is exactly the identity. On a large bond it runs on a small core of the tensor.

    Parameters
    ----------
    alpha : float, optional
        Minimise the Rényi entropy of this order, which is above 0. The default, 1,
        is von Neumann's. Choose 0.5 where many truncations follow.
    rank : int, optional
        Minimise instead the weight that a truncation to this rank discards.
    init : method or array, optional
        The start: a method, or a unitary of shape ``(..., chi1, chi2, chi1 * chi2)``.
        By default, the unitaries of ``"fast"`` and of ``"lowdin"`` each take two polar
        steps, and the one of lower cost is the start. With ``cutoff``, the default is
        ``"truncating"``.
    max_iterations : int, optional
        The most iterations from one start. With ``cutoff``, the most for each of the
        search's runs.
    tol : float, optional
        Stop once an iteration lowers the cost by less than this fraction, on average
        over the last five.
    cutoff : float, optional
        Minimise instead the bond dimension of a split that may discard this relative
        weight (quimb's ``"rsum2"``). ``info["rank"]`` gets that bond dimension, and
        ``info["cost_history"]`` the least weight beyond it up to each iteration. Beside
        spectator legs, both sides meet the cutoff. If the cutoff needs more than
        ``rank`` states, the method minimises the discarded weight at ``rank``.

    See Also
    --------
    Polished : Quicker, and usually a few percent above the least entropy.
    find_disentangler : Takes a method, as most functions do.

    Examples
    --------
    The weight that a bond dimension of 2 discards, without a gate and with one:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(8, 4, phys_dim=4, seed=0)
    >>> info = {}
    >>> for method in "identity", fd.Converged(rank=2):
    ...     out, gate = fd.disentangle_bond(
    ...         psi, 3, max_bond=2, method=method, seed=0, info=info
    ...     )
    ...     print(f"{info['discarded']:.2f}")
    0.17
    0.03

    The smallest bond dimension at a cutoff. Without a gate it is 16:

    >>> import numpy as np
    >>> A = np.random.default_rng(0).normal(size=(16, 4, 4))
    >>> method = fd.Converged(cutoff=1e-10)
    >>> U = fd.find_disentangler(A, (4, 4), method=method, seed=0, info=info)
    >>> info["rank"]
    7
    """

    alpha: float = 1.0
    rank: int | None = None
    init: Any = None
    max_iterations: int = 500
    tol: float = 1e-7
    cutoff: float | None = None  # also for older pickles, which lack it

    def __post_init__(self) -> None:
        check_real(self.alpha, "alpha", positive=True)
        if self.rank is not None:
            check_int(self.rank, "rank")
        if self.init is not None and not hasattr(self.init, "shape"):
            as_method(self.init, "init")
        check_int(self.max_iterations, "max_iterations", 0)
        check_real(self.tol, "tol")
        if self.cutoff is not None:
            check_cutoff(self.cutoff, "cutoff")

    def _key(self) -> tuple[Any, ...]:
        # An array has no truth value and no hash, so its entries stand for it.
        init = self.init
        if hasattr(init, "shape"):
            init = tuple(init.shape), tuple(init.reshape(-1).tolist())
        return self.alpha, self.rank, init, self.max_iterations, self.tol, self.cutoff

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Converged) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        for A in problem.tensors:
            check_eager(A, 'The method "converged"')
        viewed = problem.in_numpy()
        rank, cutoff = self.rank, self.cutoff
        if rank is not None and cutoff is None and discards_nothing(viewed, rank):
            if hasattr(self.init, "shape"):
                _as_gate(self.init, viewed, "init")  # a wrong start is still refused
            run = Run([0.0], "converged" if self.max_iterations else "max_iterations")
            report(info, viewed, [run.report() for _ in viewed.positions()])
            return Identity().solve(problem, rng, None)
        starts = self._starts(problem, viewed, rng)
        return problem.on_own_backend(in_turn(self._solve_one, viewed, starts, info))

    @property
    def can_resume(self) -> bool:
        return self.init is None

    def resume(self, problem: Problem, start: Array) -> Array:
        viewed = problem.in_numpy()
        start = transferred(start, viewed.tensors[0])
        U, _ = self._solve_one(viewed, [start], explore=False)
        return problem.on_own_backend(U)

    def warn_if_unlimited(self, truncation: Truncation) -> None:
        if self.cutoff and truncation.is_exact:
            warn(
                f"Converged(cutoff={self.cutoff}) only chooses the gate. The split "
                "that follows has no limit, so the bond dimension can grow. Pass "
                f"cutoff={self.cutoff} to this call too."
            )

    def _starts(self, problem: Problem, viewed: Problem, rng: Generator) -> Unitaries:
        """The given start, or the fast and Löwdin's unitary, for ``viewed``."""
        if self.init is None:
            return fast_starts(viewed, _BOTH_STARTS, rng)
        if hasattr(self.init, "shape"):
            return (_as_gate(self.init, viewed, "init"),)
        # A user's function gets the tensor on its own backend.
        U = as_method(self.init).solve(problem, rng, None)
        return (transferred(U, viewed.tensors[0]),)

    def _solve_one(
        self, problem: Problem, starts: list[Array], explore: bool = True
    ) -> tuple[Array, Info]:
        precision = eps(problem.tensors[0])
        cost = Cost(float(self.alpha), self.rank, precision=precision)
        options = Options(self.max_iterations, float(self.tol))
        if self.cutoff is None:
            return solve_converged(problem, starts, cost, options, explore)
        return solve_for_cutoff(problem, starts, cost, self.cutoff, options, explore)


@dataclass(frozen=True)
class Clifford(Method):
    """The best Clifford gate on two qubits, by trying one of each of the 20 kinds.

    It is the identity unless another gate is better, and real for a real tensor.

    Parameters
    ----------
    alpha : float, optional
        Choose by the Rényi entropy of this order, which is above 0. The default, 2, is
        by far the cheapest.

    See Also
    --------
    disentangle_mps : Sweeps such gates over an MPS.
    transform_operator : Gives the Hamiltonian in the frame of the gates.

    Examples
    --------
    A sweep of Clifford gates turns a GHZ state into a product state:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_ghz_state(6)
    >>> out, gates = fd.disentangle_mps(psi, 1, layout="sweep", method=fd.Clifford())
    >>> psi.max_bond(), out.max_bond()
    (2, 1)
    """

    alpha: float = 2.0

    is_discrete = True
    needs_qubits = True

    def __post_init__(self) -> None:
        check_real(self.alpha, "alpha", positive=True)

    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        (A, *others), dims, sectors = problem
        if sectors is not None:
            raise ValueError(
                'The method "clifford" cannot conserve charges. Use "auto". A TeNPy '
                "state gets free gates after psi = fd.as_mps(psi)."
            )
        if dims != (2, 2):
            raise ValueError(
                f'The method "clifford" needs two qubits, of sizes (2, 2), not {dims}. '
                'For other sizes use "polished".'
            )
        return best_clifford(A, float(self.alpha), *others)


@dataclass(frozen=True)
class Identity(Method):
    """No disentangler, for comparisons."""

    is_discrete = True
    is_identity = True
    compares_costs = False

    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        A = problem.tensors[0]
        check_finite(A, "The tensor")
        return identity(A.shape[-3], A, A.shape[:-3])


@dataclass(frozen=True)
class Custom(Method):
    """A user's function, called on one tensor at a time, with its result checked."""

    function: Callable[[Array, Dims, Generator], Array]

    compares_costs = False

    def solve(self, problem: Problem, rng: Generator, info: Info | None) -> Array:
        A = problem.tensors[0]
        check_eager(A, "The check of a function given as method")
        check_finite(A, "The tensor")
        found = []
        for n in problem.positions():
            member = problem.member(n)
            U = self.function(member.tensors[0], problem.dims, rng)
            found.append(_as_gate(U, member, "method's result"))
        return problem.stacked(found)


# The default where a truncation follows.
TRUNCATING = Converged(
    alpha=TRUNCATING_ALPHA,
    max_iterations=TRUNCATING_OPTIONS.max_iterations,
    tol=TRUNCATING_OPTIONS.tol,
)

_NAMED: dict[str, Method] = {
    "auto": Auto(),
    "fast": Fast(),
    "lowdin": Fast(orthogonalize="lowdin"),
    "polished": Polished(),
    "converged": Converged(),
    "truncating": TRUNCATING,
    "clifford": Clifford(),
    "identity": Identity(),
}


def as_method(method: MethodLike, name: str = "method") -> Method:
    """The object that a name or a function stands for."""
    if isinstance(method, str) and method in _NAMED:
        return _NAMED[method]
    if isinstance(method, Method):
        return method
    if callable(method) and not isinstance(method, type):
        return Custom(method)
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"{name} must be one of {list(_NAMED)}, an instance such as Fast(tries=4), "
        f"or a function (A, dims, rng) -> U; not {method!r}."
    )


def _as_gate(U: Any, problem: Problem, name: str) -> Array:
    """A user's unitary as ``U[..., (i, j), k]``. It must conserve any charges."""
    tensors, dims, sectors = problem
    U = as_unitary(U, tensors[0], dims, name)
    return U if sectors is None else sectors.conserving(U, name)
