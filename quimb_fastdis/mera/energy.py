r"""The energy of a binary MERA and its gradient (Evenbly and Vidal, arXiv:0707.1454).

An operator on three sites ascends through a layer to one on three sites, in a left and
a right way, at a cost of chi⁹. The last four sites are a dense vector. Running each
contraction backwards lets the density matrices descend, and gives the gradients::

        A       B       C
       w[j-1]  w[j]   w[j+1]
       x   e  f   g   h   y
           u[j]   u[j+1]
           a  b   c  d
           [ left  ]
              [ right ]
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from autoray import get_namespace

from ..numerics.backend import Array
from ..numerics.contraction import Contraction
from ..numerics.matrices import dagger, identity, pad
from .layers import Layers, cell_of

# The operator and the ket come first. The bra has i to l in place of a to d, m to p for
# e to h, and D to F for A to C.
_KET = "abef,cdgh,xeA,fgB,hyC"
_WAYS = (
    f"ijkabc,{_KET},ijmn,kdop,xmD,noE,pyF->DEFABC",
    f"jklbcd,{_KET},ajmn,klop,xmD,noE,pyF->DEFABC",
)
_TOP = "abef,cdgh,fgA,heB,AB->abcd"
# The cell is contracted in chunks of about this many elements, which stay in the cache.
# Intermediates are kept for the gradient up to this many in all, and else made again.
_CHUNK, _KEPT = 2**18, 2**26


@cache
def _contraction(equation: str, lower: int, upper: int) -> Contraction:
    sizes = {
        leg: upper if leg.isupper() else lower for leg in equation if leg.isalpha()
    }
    return Contraction(equation, sizes)


def work(dims: Sequence[int], period: int) -> tuple[int, int]:
    """The multiplications for one energy, and the elements of the largest array."""
    flops, largest = 4 * dims[-1] ** 7, dims[-1] ** 4
    for n, (lower, upper) in enumerate(pairwise(dims[:-1])):
        way, cell = _contraction(_WAYS[0], lower, upper), cell_of(n, period)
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
    xp, last, passes, kept = get_namespace(terms), len(layers.offsets) - 1, [], 0
    if last < 0:
        return _two_sites(layers, terms)
    terms = _tiled(terms, max(len(terms), layers.period))
    for n in range(last):
        ascent = _Ascent(layers, n, terms)
        kept += ascent.size
        terms = ascent.forward(keep=kept <= _KEPT)
        passes.append(ascent)
    energy, weights, gradients, top = _top(layers, terms)
    three_site = [weights]
    for ascent in reversed(passes):
        weights, *by_matrices = ascent.backward(weights)
        gradients, three_site = by_matrices + gradients, [weights, *three_site]
    gradients = [
        pad(2 * G.conj().reshape(*M.shape[:-1], -1), M.shape[-1])
        for G, M in zip(gradients, layers.matrices)
    ]
    densities = []
    for n, weights in enumerate(three_site):
        u, w = layers.matrices[2 * n : 2 * n + 2]
        pairs = xp.roll(_traced(weights, 2), -layers.offsets[n], 0)
        lower = _summed_to(pairs[::2], len(u)) / (1 if len(pairs) > 1 else 2)
        upper = _traced(three_site[n + 1], 1) if n < last else top
        upper = _summed_to(xp.roll(upper, -layers.offsets[n] * (n < last), 0), len(w))
        densities += [dagger(u) @ lower @ u, _padded(upper, w.shape[-1])]
    return (
        energy,
        gradients,
        [*densities, _padded(identity(1, top), layers.dims[-1] ** 2)],
    )


def _traced(weights: Array, sites: int) -> Array:
    """The density matrices of the first one or two of three sites."""
    kept = weights.shape[1] ** sites
    blocks = weights.conj().reshape(
        len(weights), kept, -1, kept, weights.shape[1] ** (3 - sites)
    )
    return blocks.diagonal(0, 2, 4).sum(-1)


def _padded(density: Array, size: int) -> Array:
    return pad(pad(density, size).swapaxes(-1, -2), size).swapaxes(-1, -2)


def _tiled(stack: Array, count: int) -> Array:
    return get_namespace(stack).concatenate([stack] * (count // len(stack)))


def _summed_to(stack: Array, count: int) -> Array:
    """The adjoint of `_tiled`."""
    return stack.reshape(-1, count, *stack.shape[1:]).sum(0)


class _Ascent:
    """The way of the terms up through one layer, and of the derivatives down."""

    def __init__(self, layers: Layers, n: int, terms: Array) -> None:
        xp = self.xp = get_namespace(terms)
        u, w, self.offset = layers.unitaries(n), layers.isometries(n), layers.offsets[n]
        ket = [u, xp.roll(u, -1, 0), xp.roll(w, 1, 0), w, xp.roll(w, -1, 0)]
        self.period, terms = (
            len(terms),
            xp.roll(_tiled(terms, 2 * len(u)), -self.offset, 0),
        )
        self.ways = [_contraction(way, *layers.dims[n : n + 2]) for way in _WAYS]
        self.inputs = [
            [terms[side::2], *ket, *(x.conj() for x in ket)] for side in (0, 1)
        ]
        step = max(1, _CHUNK // self.ways[0].largest)
        self.chunks = [slice(j, j + step) for j in range(0, len(u), step)]
        self.size = len(u) * sum(way.stored for way in self.ways)
        self.kept: dict[tuple[int, int], tuple[Array, list[Array]]] = {}

    def _values(self, side: int, chunk: slice) -> tuple[Array, list[Array]]:
        return self.kept.pop((side, chunk.start), None) or self.ways[side].forward(
            [x[chunk] for x in self.inputs[side]]
        )

    def forward(self, keep: bool) -> Array:
        """The terms of the layer above."""
        parts = []
        for chunk in self.chunks:
            left, right = (self._values(side, chunk) for side in (0, 1))
            parts.append(left[0] + right[0])
            if keep:
                self.kept |= {(0, chunk.start): left, (1, chunk.start): right}
        return self.xp.roll(self.xp.concatenate(parts), self.offset - 1, 0)

    def backward(self, weights: Array) -> tuple[Array, Array, Array]:
        """The derivatives by the terms, u and w, from that by the terms above."""
        xp, sides = self.xp, []
        weights = xp.roll(weights, 1 - self.offset, 0)
        for side, way in enumerate(self.ways):
            parts = [
                way.backward(self._values(side, c)[1], weights[c], 6)
                for c in self.chunks
            ]
            sides.append([xp.concatenate(part) for part in zip(*parts)])
        (left, *on_left), (right, *on_right) = sides
        u, next_u, last_w, w, next_w = (x + y for x, y in zip(on_left, on_right))
        terms = xp.stack([left, right], 1).reshape(-1, *left.shape[1:])
        return (
            _summed_to(xp.roll(terms, self.offset, 0), self.period),
            u + xp.roll(next_u, 1, 0),
            xp.roll(last_w, -1, 0) + w + xp.roll(next_w, 1, 0),
        )


def _top(layers: Layers, terms: Array) -> tuple[float, Array, list[Array], Array]:
    """The last four sites' energy, its derivatives, and the top's density matrices.

    The derivatives are by the terms, and by the last layer's u and w and the top.
    """
    xp, n = get_namespace(terms), len(layers.offsets) - 1
    u, w, top = layers.unitaries(n), layers.isometries(n), layers.top()
    dim, offset = layers.dims[n], layers.offsets[n]
    top = top.T if offset else top  # in the order of the isometries
    way = _contraction(_TOP, dim, layers.dims[-1])
    stack, factors = way.forward([u[:1], u[-1:], w[:1], w[-1:], top[None]])
    psi, applied, weights = stack[0], 0 * stack[0], []
    for i in range(4):  # psi begins at the site `offset`
        order = [(i - offset + step) % 4 for step in range(4)]
        M = xp.transpose(psi, tuple(order)).reshape(-1, dim)
        product = (terms[i % len(terms)].reshape(len(M), -1) @ M).reshape(psi.shape)
        applied = applied + xp.transpose(product, tuple(map(order.index, range(4))))
        weights.append((M.conj() @ M.T).reshape(terms.shape[1:]))
    *by_layer, by_top = way.backward(factors, applied.conj()[None], 5)
    gradients = [
        _summed_to(xp.concatenate(by_layer[m : m + 2]), len(u)) for m in (0, 2)
    ]
    return (
        float(xp.sum(psi.conj() * applied).real),
        _summed_to(xp.stack(weights), len(terms)),
        [*gradients, by_top[0].T if offset else by_top],
        xp.stack([top @ dagger(top), top.T @ top.conj()]),
    )


def _two_sites(layers: Layers, terms: Array) -> tuple[float, list[Array], list[Array]]:
    """`energy_and_gradients` of a MERA that is only its top."""
    dim, psi = layers.dims[0], layers.top()
    first, second = (
        h[:, :, 0, :, :, 0].reshape(dim * dim, -1) for h in _tiled(terms, 2)
    )
    applied = (first @ psi.reshape(-1)).reshape(dim, dim) + (
        second @ psi.T.reshape(-1)
    ).reshape(dim, dim).T
    gradient = pad(2 * applied.reshape(-1, 1), dim * dim)
    return (
        float((psi.conj() * applied).sum().real),
        [gradient],
        [_padded(identity(1, psi), dim * dim)],
    )
