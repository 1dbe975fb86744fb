"""X beta and X' r without X, where every penalised feature is a piecewise polynomial.

A term's features are combined into one polynomial for each cell of its knots, so the cost of a
row does not depend on the number of features.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from ssanova.arrays import Array
from ssanova.data.table import Table
from ssanova.design.design import Centres, Design, as_block
from ssanova.design.products import gathered
from ssanova.linalg.matrix import Matrix
from ssanova.linalg.rows import Block

# In a term's table of polynomials (12 MB), beyond which X is built instead; and the fewest and most
# rows in a block. They are round numbers that affect only speed and memory.
_MOST_COEFFICIENTS = 1_500_000
_BLOCK_ROWS = (32_768, 131_072)


@dataclass(eq=False)
class _Tensor:
    """Some columns of X: `index` picks a function of each marginal, where 0 is the constant.

    Each table has axes (power, piece, function).
    """

    keys: tuple[str, ...]
    tables: list[Array]
    columns: Array
    index: tuple[Array, ...]
    _last: tuple[Array, Array] = (np.zeros(0), np.zeros(0))

    def coefficients(self, beta: Array) -> Array:
        """Return the combined polynomial, with axes for each marginal's power and the cell."""
        known, result = self._last
        if np.array_equal(known, beta):  # the blocks of one pass share it
            return result
        result = np.zeros([table.shape[2] for table in self.tables])
        np.add.at(result, self.index, beta[self.columns])  # several predictors may share one
        for table in self.tables:
            result = np.tensordot(result, table, (0, 2))
        axes = np.arange(result.ndim)
        result = result.transpose([*axes[::2], *axes[1::2]])
        result = np.ascontiguousarray(result).reshape(*result.shape[: len(self.tables)], -1)
        self._last = (beta.copy(), result)
        return result

    def projection(self, moments: Array) -> Array:
        """The transpose of `coefficients`."""
        result = moments.reshape(*moments.shape[:-1], *(table.shape[1] for table in self.tables))
        for done, table in enumerate(self.tables):
            result = np.tensordot(result, table, ((0, len(self.tables) - done), (0, 1)))
        return result[self.index]


def _horner(coefficients: Array, cell: Array, positions: Sequence[Array]) -> Array:
    if not positions:
        return coefficients.take(cell)
    result = _horner(coefficients[-1], cell, positions[1:])
    for lower in coefficients[-2::-1]:
        result *= positions[0]
        result += _horner(lower, cell, positions[1:])
    return result


def _moments(values: Array, cell: Array, positions: Sequence[Array], shape: Sequence[int]) -> Array:
    if not positions:
        return np.bincount(cell, values, shape[0])
    parts = [_moments(values, cell, positions[1:], shape[1:])]
    for _ in range(shape[0] - 1):
        values = values * positions[0]
        parts.append(_moments(values, cell, positions[1:], shape[1:]))
    return np.array(parts)


@dataclass(frozen=True, eq=False)
class _PiecewiseMatrix(Matrix):
    """Supports `predict` and `project` of vectors, and nothing else."""

    tensors: Sequence[_Tensor] = ()
    located: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    def _cells(self) -> Iterator[tuple[_Tensor, Array, list[Array]]]:
        for tensor in self.tensors:
            cell: Array | int = 0
            for key, table in zip(tensor.keys, tensor.tables, strict=True):
                cell = cell * table.shape[1] + self.located[key][0]
            yield tensor, np.asarray(cell), [self.located[key][1] for key in tensor.keys]

    def predict(self, beta: Array) -> Array:
        result = super().predict(beta)
        for tensor, cell, positions in self._cells():
            result += _horner(tensor.coefficients(beta), cell, positions)
        return result

    def project(self, values: Array) -> Array:
        own = sum(len(tensor.columns) for tensor in self.tensors)
        result = np.zeros(len(self.dense) + own + self.lookups.width)
        result[: len(self.dense)] = self.dense @ values
        for lookup, codes in self._coded():
            result[lookup.columns] = lookup.to_features(lookup.totals(codes, values))
        for tensor, cell, positions in self._cells():
            shape = [*map(len, tensor.tables), prod(table.shape[1] for table in tensor.tables)]
            result[tensor.columns] = tensor.projection(_moments(values, cell, positions, shape))
        return result


@dataclass(frozen=True, eq=False)
class PiecewiseDesign:
    """Makes blocks that support only `predict` and `project`, piecewise where it can."""

    design: Design
    centres: Centres = None

    def __reduce__(self) -> tuple[type, tuple[Design, Centres]]:
        # The tables are cheaper to remake than to send.
        return type(self), (self.design, self.centres)

    @cached_property
    def _tensors(self) -> list[_Tensor] | None:
        design, tensors, means = self.design, [], self.centres.means if self.centres else {}
        products = design.dense_products[len(design.unpenalised) :]
        if any(product.mixing is not None for product in products):
            return None
        for keys, members in gathered(list(map(design.keys_of_variables, products))).items():
            pieces = {key: design.marginals[key].pieces() for key in keys}
            tables = [
                _with_constant(table, means.get(key, 0.0))
                for key, table in pieces.items()
                if table is not None
            ]
            coefficients = prod(table[:, :, 0].size for table in tables)
            functions = prod(table.shape[2] for table in tables)
            if len(tables) < len(keys) or max(coefficients, functions) > _MOST_COEFFICIENTS:
                return None
            index = []
            for product in (products[j] for j in members):
                index.append(np.zeros((len(keys), len(product)), dtype=np.intp))
                for key in design.keys_of_variables(product):
                    index[-1][keys.index(key)] = 1 + product.positions(key, design.marginals[key])
            columns = np.flatnonzero(np.isin(design.subspace_of, members))
            tensors.append(_Tensor(keys, tables, columns, tuple(np.hstack(index))))
        return tensors

    @property
    def block_rows(self) -> int:
        if self._tensors is None:
            return self.design.block_rows
        # Every block's projection pays once for each coefficient.
        sizes = [prod(table[:, :, 0].size for table in item.tables) for item in self._tensors]
        return int(np.clip(max(sizes, default=0) // 3, *_BLOCK_ROWS))

    def matrix(self, table: Table) -> Matrix:
        design, tensors = self.design, self._tensors
        if tensors is None or table.loadings is not None:
            return design.matrix(table, self.centres)
        keys = {key for tensor in tensors for key in tensor.keys}
        located = {
            key: design.marginals[key].locate(table.values[design.inputs[key][0]]) for key in keys
        }
        null = design.null_matrix(table, self.centres)
        return _PiecewiseMatrix(
            null,
            *design.indicators(table),
            False,
            tensors,
            located,
            predictor_of=design.predictor_of,
        )

    def block(self, table: Table) -> Block:
        table = table.single_trials()
        return as_block(self.matrix(table), table)


def _with_constant(table: Array, centre: Array | float) -> Array:
    result = np.zeros((table.shape[1], table.shape[0], table.shape[2] + 1))
    result[0, :, 0] = 1.0
    result[:, :, 1:] = table.transpose(1, 0, 2)
    result[0, :, 1:] -= centre
    return result
