r"""The energy of a binary MERA and its gradient (Evenbly and Vidal, arXiv:0707.1454).

An operator on three sites ascends through a layer to one on three sites, in a left and
a right way, at a cost of chi⁹. The last four sites are a dense vector. Running each
contraction backwards lets the density matrices descend, and gives the gradients::

          A           B           C
        w[j-1]       w[j]       w[j+1]
        x    e     f     g     h    y
             [ u[j]]     [u[j+1]]
             a     b     c     d
             [   left    ]
                   [   right   ]
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from autoray import get_namespace

from ..numerics.backend import Array
from ..numerics.matrices import dagger, identity, pad, pad_square
from .contraction import Contraction
from .unit_cell import Layers, cell_of

# The legs of the operator and the ket. In the bra, a to d become i to l, e to h become
# m to p, and A to C become D to F.
_KET = "abef,cdgh,xeA,fgB,hyC"
_WAYS = (
    f"ijkabc,{_KET},ijmn,kdop,xmD,noE,pyF->DEFABC",
    f"jklbcd,{_KET},ajmn,klop,xmD,noE,pyF->DEFABC",
)
_TOP = "abef,cdgh,fgA,heB,AB->abcd"

# The unit cell is contracted in chunks of about this many elements, to fit the cache.
_CHUNK = 2**18

# Intermediates of up to this many elements are kept for the gradient. Larger
# intermediates are computed again.
_KEPT = 2**26


@cache
def _contraction(equation: str, lower: int, upper: int) -> Contraction:
    legs = filter(str.isalpha, equation)
    sizes = {leg: upper if leg.isupper() else lower for leg in legs}
    return Contraction(equation, sizes)


def work(dims: Sequence[int], period: int) -> tuple[int, int]:
    """The multiplications for one energy, and the elements of the largest array."""
    flops = 4 * dims[-1] ** 7
    largest = dims[-1] ** 4
    for n, (lower, upper) in enumerate(pairwise(dims[:-1])):
        way = _contraction(_WAYS[0], lower, upper)
        cell = cell_of(n, period)
        flops += 2 * cell * way.flops
        largest = max(largest, way.largest, 2 * cell * lower**6, cell * upper**6)
    return flops, largest


def energy_and_gradients(
    layers: Layers, terms: Array
) -> tuple[float, list[Array], list[Array]]:
    """The energy, its gradient by each matrix, and the density matrix each acts on.

    ``terms[i]`` is the operator on the sites i to i + 2, over the unit cell. The
    density matrices are summed over the copies of a matrix.
    """
    if not layers.offsets:
        return _two_sites(layers, terms)

    # The terms ascend to the last four sites.
    terms = _tiled(terms, max(len(terms), layers.period))
    ascents = []
    stored = 0
    for n in range(len(layers.offsets) - 1):
        ascent = _Ascent(layers, n, terms)
        stored += ascent.size
        terms = ascent.forward(keep=stored <= _KEPT)
        ascents.append(ascent)

    # The derivatives of the energy by the terms descend. These derivatives are the
    # conjugates of the density matrices of three sites.
    energy, weights, derivatives, top_densities = _top(layers, terms)
    three_site = [weights]
    for ascent in reversed(ascents):
        weights, by_u, by_w = ascent.backward(weights)
        derivatives = [by_u, by_w, *derivatives]
        three_site.insert(0, weights)
    gradients = []
    for derivative, M in zip(derivatives, layers.matrices):
        columns = 2 * derivative.conj().reshape(*M.shape[:-1], -1)
        gradients.append(pad(columns, M.shape[-1]))
    return energy, gradients, _input_densities(layers, three_site, top_densities)


def _input_densities(
    layers: Layers, three_site: list[Array], top: Array
) -> list[Array]:
    """The density matrix above each of the MERA's matrices."""
    xp = get_namespace(top)
    densities = []
    for n, offset in enumerate(layers.offsets):
        u, w = layers.matrices[2 * n : 2 * n + 2]
        pairs = xp.roll(_traced(three_site[n], 2), -offset, 0)
        below_u = _summed_to(pairs[::2], len(u))
        if len(pairs) == 1:  # one density matrix stands for even and odd pairs
            below_u = below_u / 2
        above_w = top
        if n + 1 < len(three_site):
            above_w = xp.roll(_traced(three_site[n + 1], 1), -offset, 0)
        densities.append(dagger(u) @ below_u @ u)
        densities.append(pad_square(_summed_to(above_w, len(w)), w.shape[-1]))
    densities.append(pad_square(identity(1, top), layers.dims[-1] ** 2))
    return densities


def _traced(weights: Array, sites: int) -> Array:
    """The density matrices of the first one or two of three sites."""
    kept = weights.shape[1] ** sites
    rest = weights.shape[1] ** (3 - sites)
    blocks = weights.conj().reshape(len(weights), kept, rest, kept, rest)
    return blocks.diagonal(0, 2, 4).sum(-1)


def _tiled(stack: Array, count: int) -> Array:
    return get_namespace(stack).concatenate([stack] * (count // len(stack)))


def _summed_to(stack: Array, count: int) -> Array:
    """The adjoint of `_tiled`."""
    return stack.reshape(-1, count, *stack.shape[1:]).sum(0)


class _Ascent:
    """One layer, through which the terms ascend and the derivatives descend."""

    def __init__(self, layers: Layers, n: int, terms: Array) -> None:
        xp = get_namespace(terms)
        self.xp = xp
        self.offset = layers.offsets[n]
        self.period = len(terms)
        u = layers.unitaries(n)
        w = layers.isometries(n)
        # u[j], u[j+1], w[j-1], w[j] and w[j+1], for every j of the unit cell.
        ket = [u, xp.roll(u, -1, 0), xp.roll(w, 1, 0), w, xp.roll(w, -1, 0)]
        bra = [x.conj() for x in ket]
        terms = xp.roll(_tiled(terms, 2 * len(u)), -self.offset, 0)
        self.ways = [_contraction(way, *layers.dims[n : n + 2]) for way in _WAYS]
        self.inputs = [[terms[side::2], *ket, *bra] for side in (0, 1)]
        step = max(1, _CHUNK // self.ways[0].largest)
        self.chunks = [slice(j, j + step) for j in range(0, len(u), step)]
        self.size = len(u) * sum(way.stored for way in self.ways)
        self.kept: dict[tuple[int, int], tuple[Array, list[Array]]] = {}

    def _values(self, side: int, chunk: slice) -> tuple[Array, list[Array]]:
        """The terms after the left or the right ascent, and the intermediates."""
        if (side, chunk.start) in self.kept:
            return self.kept.pop((side, chunk.start))
        return self.ways[side].forward([x[chunk] for x in self.inputs[side]])

    def forward(self, keep: bool) -> Array:
        """The terms of the layer above."""
        parts = []
        for chunk in self.chunks:
            left = self._values(0, chunk)
            right = self._values(1, chunk)
            parts.append(left[0] + right[0])
            if keep:
                self.kept[0, chunk.start] = left
                self.kept[1, chunk.start] = right
        return self.xp.roll(self.xp.concatenate(parts), self.offset - 1, 0)

    def _derivatives(self, side: int, weights: Array) -> list[Array]:
        """The derivatives of the left or right ascent, by its terms and tensors."""
        parts = []
        for chunk in self.chunks:
            _, factors = self._values(side, chunk)
            parts.append(self.ways[side].backward(factors, weights[chunk], 6))
        return [self.xp.concatenate(part) for part in zip(*parts)]

    def backward(self, weights: Array) -> tuple[Array, Array, Array]:
        """The derivatives by the terms, u and w, from those by the terms above."""
        xp = self.xp
        weights = xp.roll(weights, 1 - self.offset, 0)
        left, *on_left = self._derivatives(0, weights)
        right, *on_right = self._derivatives(1, weights)
        u, next_u, last_w, w, next_w = (x + y for x, y in zip(on_left, on_right))
        # Left and right alternate.
        terms = xp.stack([left, right], 1).reshape(-1, *left.shape[1:])
        by_terms = _summed_to(xp.roll(terms, self.offset, 0), self.period)
        by_u = u + xp.roll(next_u, 1, 0)
        by_w = xp.roll(last_w, -1, 0) + w + xp.roll(next_w, 1, 0)
        return by_terms, by_u, by_w


def _top(layers: Layers, terms: Array) -> tuple[float, Array, list[Array], Array]:
    """The last four sites' energy, its derivatives, and the top's density matrices.

    The derivatives are by the terms, and by the last layer's u and w and the top.
    """
    xp = get_namespace(terms)
    n = len(layers.offsets) - 1
    dim = layers.dims[n]
    offset = layers.offsets[n]
    u = layers.unitaries(n)
    w = layers.isometries(n)
    top = layers.top().T if offset else layers.top()  # in the order of the isometries
    way = _contraction(_TOP, dim, layers.dims[-1])
    stack, factors = way.forward([u[:1], u[-1:], w[:1], w[-1:], top[None]])
    psi = stack[0]  # psi begins at the site `offset`

    applied = 0 * psi  # H psi
    weights = []
    for i in range(4):
        order = tuple((i - offset + step) % 4 for step in range(4))
        M = xp.transpose(psi, order).reshape(-1, dim)  # [sites i to i + 2, the fourth]
        term = terms[i % len(terms)].reshape(len(M), -1)
        restore = tuple(order.index(axis) for axis in range(4))
        applied = applied + xp.transpose((term @ M).reshape(psi.shape), restore)
        weights.append((M.conj() @ M.T).reshape(terms.shape[1:]))
    energy = float(xp.sum(psi.conj() * applied).real)

    found = way.backward(factors, applied.conj()[None], 5)
    by_u = _summed_to(xp.concatenate(found[:2]), len(u))
    by_w = _summed_to(xp.concatenate(found[2:4]), len(u))
    by_top = found[4][0].T if offset else found[4]
    by_terms = _summed_to(xp.stack(weights), len(terms))
    densities = xp.stack([top @ dagger(top), top.T @ top.conj()])
    return energy, by_terms, [by_u, by_w, by_top], densities


def _two_sites(layers: Layers, terms: Array) -> tuple[float, list[Array], list[Array]]:
    """`energy_and_gradients` of a MERA that is only its top."""
    size = layers.dims[0] ** 2
    psi = layers.top()
    # Each term is the identity on its third site.
    first, second = (h[:, :, 0, :, :, 0].reshape(size, -1) for h in _tiled(terms, 2))
    forwards = (first @ psi.reshape(-1)).reshape(psi.shape)
    backwards = (second @ psi.T.reshape(-1)).reshape(psi.shape)
    applied = forwards + backwards.T
    energy = float((psi.conj() * applied).sum().real)
    gradient = pad(2 * applied.reshape(-1, 1), size)
    return energy, [gradient], [pad_square(identity(1, psi), size)]
