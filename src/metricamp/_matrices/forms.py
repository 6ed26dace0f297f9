"""One interface for every matrix, and three ways to store one. Products take and give float64."""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from metricamp._common import checks
from metricamp._common.checks import Array, Index
from metricamp._matrices import bands, bits, lines

Product: TypeAlias = Callable[[Array], Array]
Mask: TypeAlias = NDArray[np.bool_]

ALL = slice(None)
EPSILON = float(np.finfo(float).eps)
BLOCK = 2**21  # entries in a block of products: 16 MB
CACHED = 2**18  # entries of a matrix so small that it is simply converted to float64
_LARGE = 2**22  # entries from which dense kernels, and rough products, pay for themselves
ROUNDING = 1e-13  # a difference of energies this far below them is rounding error
_LEAST_NOISE = 1e-20  # six digits of a residual are left at this variance
_SETTLING = 1e3  # an iteration ends when it moves by a thousandth of its noise
_MEAN = 3  # without a mean no direction holds over 2 (m + n) times an entry's variance
_CHANCE = 1.5  # and row sums this near their chance size cannot point to one
_TELLING = 0.01  # the relative error that finding a mean, and the norms without it, can bear


def dot(a: Array, b: Array) -> float:
    """``a @ b`` without BLAS, whose threads would spin on the cores that packed products need."""
    return np.einsum("i,i", a, b)


class Split(NamedTuple):
    """``phi = B + outer(u, c)``, with u the unit vector along the row means, or zero if none.

    A common mean gives phi one huge singular value. The ``energies`` and ``roughness`` are B's.
    """

    u: Array
    c: Array
    energies: tuple[Array, Array]
    roughness: float


class Operator(LinearOperator):
    """A checked real matrix, which knows what solvers ask beyond products."""

    stored = True  # whether its entries can be read, and its norms are exact and cheap
    is_sparse = False  # whether only its non-zero entries are stored
    is_packed = False  # whether it is held as bits, which no scaling of its columns can keep
    independent = False  # whether its entries are known to be independent draws
    precision = EPSILON  # the relative error of a product
    _most_dense = 2**22  # entries of a dense form that is worth making unasked

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(np.float64, shape)

    def forward(self, x: Array) -> Array:
        """``phi @ x`` for a float64 vector."""
        raise NotImplementedError

    def backward(self, s: Array) -> Array:
        """``phi.T @ s`` for a float64 vector."""
        raise NotImplementedError

    def rough_forward(self, x: Array) -> Array:
        """`forward` to a few digits, where that is quicker."""
        return self.forward(x)

    def rough_backward(self, s: Array) -> Array:
        """`backward` to a few digits, where that is quicker."""
        return self.backward(s)

    @property
    def roughness(self) -> float:
        """The relative error of the rough products, or infinity if they are not worth having."""
        return np.inf

    @property
    def energies(self) -> tuple[Array, Array]:
        """The squared norms of the rows, and of the columns."""
        raise NotImplementedError

    @cached_property
    def split(self) -> Split:
        """The matrix's mean, if it has one, and what is left without it."""
        (m, n), raw = self.shape, self.energies
        none, total = Split(np.zeros(m), np.zeros(n), raw, self.roughness), raw[0].sum()
        rough = self.roughness < _TELLING
        sums = (self.rough_forward if rough else self.forward)(np.ones(n))
        if not sums.any() or (rough and sums @ sums < _CHANCE * total):
            return none
        u = sums / np.sqrt(dot(sums, sums))
        c = (self.rough_backward if rough else self.backward)(u)
        if rough and self.roughness * total > _TELLING * (total - c @ c):
            rough, c = False, self.backward(u)  # the mean would swamp the rest
        rest = total - c @ c
        if not (c @ c > _MEAN * (m + n) * rest / (m * n) and rest > ROUNDING * total):
            return none
        left = self._energies_without(u, c, self.rough_forward if rough else self.forward)
        rows, columns = map(np.maximum, left, (ROUNDING * each for each in raw))
        # What is left of a product carries the error of all of it.
        whole, part = np.concatenate(raw), np.r_[rows, columns]
        loss = np.sqrt(np.max(whole[part > 0] / part[part > 0]))
        return Split(u, c, (rows, columns), self.roughness * loss)

    def _energies_without(self, u: Array, c: Array, forward: Product) -> tuple[Array, Array]:
        """`energies` of ``phi - outer(u, c)``, for a unit vector u and ``c = phi.T @ u``."""
        rows, columns = self.energies
        return rows - 2 * u * forward(c) + u**2 * dot(c, c), columns - c**2

    @property
    def has_negative(self) -> bool:
        """Whether an entry is known to be negative."""
        raise NotImplementedError

    def columns(self, which: Index) -> "Operator":
        """The matrix of these columns."""
        raise NotImplementedError

    def rows(self, which: Index | slice = ALL, scales: Array | None = None) -> "Operator":
        """The matrix of these rows, each times its scale."""
        raise NotImplementedError

    def scaled_columns(self, scales: Array) -> "Operator":
        """The matrix with each column times its scale."""
        return Dense(self.toarray()).scaled_columns(scales)

    @cached_property
    def reached(self) -> tuple[Mask, Mask]:
        """Which rows, and which columns, are not all zero."""
        return self.energies[0] > 0, self.energies[1] > 0

    @property
    def least_noise(self) -> float:
        """The variance, over the mean square of a product, below which no iteration can settle."""
        return max(_LEAST_NOISE, (_SETTLING * self.precision) ** 2)

    @property
    def fits_dense(self) -> bool:
        """Whether `toarray` takes little time and memory, beside the matrix as it is held."""
        return self.shape[0] * self.shape[1] <= self._most_dense

    def toarray(self) -> np.ndarray:
        """The matrix as an array, which may be the very one that it holds: never write to it."""
        raise NotImplementedError

    def tosparse(self) -> sparse.csr_array | None:
        """The matrix less its negligible entries, or None if the rest are many or hard to find."""
        span = bands.span(self.shape, lambda i: self.backward(np.eye(1, self.shape[0], i)[0]))
        return None if span is None else bands.from_products(self.shape, self.forward, span)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("this matrix cannot be made an array without a copy")
        return np.array(self.toarray(), dtype, copy=copy)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return _apply(self.forward, x)

    def _rmatvec(self, s: np.ndarray) -> np.ndarray:
        return _apply(self.backward, s)


def _apply(product: Product, vector: np.ndarray) -> np.ndarray:
    vector = np.asarray(vector).ravel()
    if np.iscomplexobj(vector):
        return _apply(product, vector.real) + 1j * _apply(product, vector.imag)
    return product(vector.astype(np.float64, copy=False))


def row_blocks(shape: tuple[int, ...], entries: int = 2**16) -> Iterator[slice]:
    """Slices of rows that fit in the cache."""
    height = max(entries // shape[1], 1)
    return (slice(start, start + height) for start in range(0, shape[0], height))


def selection(size: int, which: Index | slice, scales: Array | None = None) -> sparse.csr_array:
    """These rows of the identity matrix, each times its scale."""
    rows = sparse.eye_array(size, format="csr")[which]
    return rows if scales is None else sparse.diags_array(scales) @ rows


def _not_finite(row: int, column: int, value: float) -> ValueError:
    return ValueError(f"phi[{row}, {column}] is {value}, but {checks.FINITE}")


class Packed(Operator):
    """Row ``i`` holds ``high[i]`` where its bit is set, and ``low[i]`` elsewhere."""

    is_packed = True

    def __init__(
        self,
        by_row: bits.Words,
        n: int,
        low: Array,
        high: Array,
        by_column: bits.Words | None = None,
    ) -> None:
        super().__init__((len(low), n))
        self._by_row, self._low, self._high, self._rise = by_row, low, high, high - low
        self._by_column = bits.transpose(by_row, n) if by_column is None else by_column

    @staticmethod
    def from_array(array: np.ndarray) -> "Packed | None":
        """Pack a matrix in one pass, or give up at the first row with a third value."""
        m, n = array.shape
        words, first, other = np.empty((-(-n // 64), m), np.uint64), np.empty(m), np.empty(m)
        for rows in row_blocks(array.shape):
            block = np.ascontiguousarray(array[rows])
            differs = block != block[:, :1]
            second = block[np.arange(len(block)), differs.argmax(axis=1)]
            if (differs & (block != second[:, None])).any():
                return None
            words[:, rows], first[rows], other[rows] = bits.pack(differs), block[:, 0], second
        if not np.isfinite([first, other]).all():
            return None
        # Let a clear bit be the value nearer zero, so that a 0/1 row sums without cancellation.
        flip = np.abs(first) > np.abs(other)
        words ^= bits.pack(np.ones((1, n), bool)) * flip
        return Packed(words, n, np.where(flip, other, first), np.where(flip, first, other))

    def forward(self, x: Array) -> Array:
        return self._low * x.sum() + self._rise * bits.product(self._by_row, x)

    def backward(self, s: Array) -> Array:
        return dot(self._low, s) + bits.product(self._by_column, self._rise * s)

    def rough_forward(self, x: Array) -> Array:
        ones = bits.rough_product(self._by_row, x, self._densities[0])
        return self._low * x.sum() + self._rise * ones

    def rough_backward(self, s: Array) -> Array:
        ones = bits.rough_product(self._by_column, self._rise * s, self._densities[1])
        return dot(self._low, s) + ones

    @property
    def roughness(self) -> float:
        return bits.ROUGHNESS if self.shape[0] * self.shape[1] >= _LARGE else np.inf

    @cached_property
    def _densities(self) -> tuple[Array, Array]:
        """The share of set bits in each row, and in each column."""
        m, n = self.shape
        return self._counts / n, bits.rough_product(self._by_column, np.full(m, 1 / m), np.zeros(n))

    @cached_property
    def _counts(self) -> Array:
        return bits.count(self._by_row)

    @cached_property
    def energies(self) -> tuple[Array, Array]:
        base, extra = self._low**2, self._high**2 - self._low**2
        rows = self.shape[1] * base + extra * self._counts
        return rows, base.sum() + bits.product(self._by_column, extra)

    @property
    def has_negative(self) -> bool:
        return bool(min(self._low.min(), self._high.min()) < 0)

    def columns(self, which: Index) -> "Packed":
        by_column = self._by_column.take(which, axis=1)
        by_row = bits.transpose(by_column, self.shape[0])
        part = Packed(by_row, len(which), self._low, self._high, by_column)
        part._densities = self._densities[0], self._densities[1][which]  # near enough, and free
        return part

    def rows(self, which: Index | slice = ALL, scales: Array | None = None) -> "Packed":
        by_row, by = np.ascontiguousarray(self._by_row[:, which]), 1 if scales is None else scales
        return Packed(by_row, self.shape[1], by * self._low[which], by * self._high[which])

    def toarray(self) -> Array:
        """The matrix as a dense float64 array."""
        ones = bits.unpack(self._by_row, self.shape[1])
        return np.where(ones, self._high[:, None], self._low[:, None])


class Dense(Operator):
    """An array of any real type, which is never converted whole unless it is small.

    A product is bound by memory, so the rough ones read a copy in 16 bits, made on first use.
    """

    _most_dense = 2**25

    def __init__(self, array: np.ndarray) -> None:
        super().__init__(array.shape)
        small = array.size <= CACHED
        self.array = np.ascontiguousarray(array, dtype=np.float64) if small else array
        # The lines are the rows, or the columns if it is they that lie together in memory.
        self._turned = not small and abs(array.strides[0]) < abs(array.strides[1])
        self._lines = self.array.T if self._turned else self.array
        floats = array.flags.forc and array.dtype in (np.float32, np.float64)
        self._compiled = floats and array.size >= _LARGE
        if not np.isfinite(self.energies[0]).all():
            row = int(np.argmin(np.isfinite(self.energies[0])))
            column = int(np.argmin(np.isfinite(array[row])))
            if np.isfinite(array[row, column]):
                raise ValueError(f"row {row} of phi is too large to square: rescale phi")
            raise _not_finite(row, column, array[row, column])

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        for which in row_blocks(self._lines.shape):
            yield which, self._lines[which].astype(np.float64, copy=False)

    def _product(self, vector: Array, along: bool) -> Array:
        if self._compiled:
            return (lines.dots if along else lines.combine)(self._lines, np.array(vector, float))
        if self.array.dtype == np.float64 and self.array.flags.forc:
            return self._lines @ vector if along else vector @ self._lines
        if along:
            return np.concatenate([block @ vector for _, block in self._blocks()])
        return reduce(np.add, (vector[which] @ block for which, block in self._blocks()))

    def _rough_product(self, vector: Array, along: bool) -> Array:
        if self._rounded is None:
            return self._product(vector, along)
        integers, units = self._rounded
        vector = vector if along else vector * units
        peak = np.abs(vector).max() or 1.0
        # Adding and removing a trifle clears the subnormal numbers, which are slow.
        single = (vector / peak + 1e-20 - 1e-20).astype(np.float32)
        if along:
            return lines.dots(integers, single) * (units * peak)
        return lines.combine(integers, single).astype(np.float64) * peak

    def forward(self, x: Array) -> Array:
        return self._product(x, along=not self._turned)

    def backward(self, s: Array) -> Array:
        return self._product(s, along=self._turned)

    def rough_forward(self, x: Array) -> Array:
        return self._rough_product(x, along=not self._turned)

    def rough_backward(self, s: Array) -> Array:
        return self._rough_product(s, along=self._turned)

    @cached_property
    def _rounded(self) -> tuple[np.ndarray, Array] | None:
        sizes = self.energies[self._turned]
        in_range = (sizes == 0) | ((sizes > 1e-50) & (sizes < 1e50))  # rounding works in float32
        return lines.rounded(self._lines) if self._compiled and in_range.all() else None

    @cached_property
    def roughness(self) -> float:
        """Rounding adds the same energy across every line, so the weakest there suffers most."""
        across = self.energies[not self._turned]
        if self._rounded is None or not across.any():
            return np.inf
        return float(np.sqrt(np.sum(self._rounded[1] ** 2) / 12 / across[across > 0].min()))

    @cached_property
    def energies(self) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            if self._compiled:
                along, across = lines.energies(self._lines)
            else:
                along, across = map(np.zeros, self._lines.shape)
                for which, block in self._blocks():
                    along[which] = np.vecdot(block, block)
                    across += np.einsum("ij,ij->j", block, block)
        return (across, along) if self._turned else (along, across)

    @property
    def has_negative(self) -> bool:
        return bool(self.array.min() < 0)

    def columns(self, which: Index) -> "Dense":
        return Dense(self.array[:, which] if self._turned else self.array.take(which, axis=1))

    def rows(self, which: Index | slice = ALL, scales: Array | None = None) -> "Dense":
        array: np.ndarray = self.array[which].astype(self._float, copy=isinstance(which, slice))
        if scales is not None:
            array *= scales[:, None]
        return Dense(array)

    def scaled_columns(self, scales: Array) -> "Dense":
        return Dense(np.multiply(self.array, scales, dtype=self._float))

    @property
    def _float(self) -> type:
        """The type of a scaled copy, which must not take far more memory than a large original."""
        return np.float32 if self.array.size > _LARGE and self.array.itemsize <= 4 else np.float64

    def toarray(self) -> np.ndarray:
        return self.array

    def tosparse(self) -> sparse.csr_array | None:
        if bands.span(self.shape, self.array.__getitem__) is None:
            return None
        return bands.from_blocks(self.array[rows] for rows in row_blocks(self.shape))

    def _matmat(self, x: np.ndarray) -> np.ndarray:
        return np.vstack([self.array[rows] @ x for rows in row_blocks(self.shape, BLOCK)])

    def _rmatmat(self, s: np.ndarray) -> np.ndarray:
        return np.vstack([self.array.T[rows] @ s for rows in row_blocks(self.shape[::-1], BLOCK)])


class Sparse(Operator):
    is_sparse = True

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.shape)
        self.matrix = sparse.csr_array(matrix.astype(np.float64), copy=False)
        self.matrix.sum_duplicates()
        if not np.isfinite(self.matrix.data).all():
            entries = self.matrix.tocoo()
            bad = np.argmin(np.isfinite(entries.data))
            raise _not_finite(entries.row[bad], entries.col[bad], entries.data[bad])
        self._transposed = self.matrix.T

    def forward(self, x: Array) -> Array:
        return self.matrix @ x

    def backward(self, s: Array) -> Array:
        return self._transposed @ s

    @cached_property
    def energies(self) -> tuple[Array, Array]:
        squares = self.matrix.power(2)
        return squares.sum(axis=1), squares.sum(axis=0)

    @property
    def has_negative(self) -> bool:
        return bool((self.matrix.data < 0).any())

    def columns(self, which: Index) -> "Sparse":
        return Sparse(self.matrix[:, which])

    def rows(self, which: Index | slice = ALL, scales: Array | None = None) -> "Sparse":
        return Sparse(selection(self.shape[0], which, scales) @ self.matrix)

    def scaled_columns(self, scales: Array) -> "Sparse":
        return Sparse(self.matrix @ sparse.diags_array(scales))

    def toarray(self) -> Array:
        return self.matrix.toarray()

    def tosparse(self) -> sparse.csr_array | None:
        return self.matrix if self.matrix.nnz <= bands.MOST_ENTRIES else None
