"""Kronecker products of factors that carry their derivatives, and the Gram matrices of such
products.

A factor is (..., variants, K, length). Variant 0 is the factor of each of K paths, and the others
are derivatives. The Gram matrix of a product is the element-wise product of its factors' Gram
matrices.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mpclib.operators.threads import matmul

_LONG = 128  # from this length on, the products take longer than rearranging the factor


def factor_gram(factor: np.ndarray, weighted: np.ndarray | None = None) -> np.ndarray:
    """The inner products (..., variants, K, variants, K) of a factor with itself, or `weighted`.

    Single precision in a factor only nudges the paths. In the sums it would hide a close pair, so
    those are double.
    """
    *stack, variants, count, length = factor.shape
    left = factor.reshape(*stack, -1, length)
    if np.isrealobj(factor):
        left = left.astype(float)
        gram = left @ left.swapaxes(-1, -2)
    elif weighted is None and length >= _LONG:
        # In real arithmetic, NumPy sees a matrix times its own transpose, and halves the work.
        parts = np.concatenate([left.real, left.imag], axis=-1, dtype=float)
        mixed = matmul(parts[..., :length], parts[..., length:].swapaxes(-1, -2))
        gram = np.empty(mixed.shape, complex)
        gram.real, gram.imag = parts @ parts.swapaxes(-1, -2), mixed - mixed.swapaxes(-1, -2)
    else:
        right = left if weighted is None else weighted.reshape(left.shape)
        right = right.astype(complex, copy=False).swapaxes(-1, -2)
        gram = matmul(np.conjugate(left, dtype=complex), right)
    return gram.reshape(*stack, variants, count, variants, count)


def nodes_as_paths(factor: np.ndarray) -> np.ndarray:
    """(views, nodes, variants, K, length) as (views, variants, nodes * K, length)."""
    return factor.swapaxes(1, 2).reshape(len(factor), factor.shape[2], -1, factor.shape[-1])


def kronecker(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The product of two factors with parameters of their own.

    The inner one runs fastest, and its derivatives lead.
    """
    first, second = _own_variants(inner.shape[-3], outer.shape[-3])
    product = inner[..., first, :, None, :] * outer[..., second, :, :, None]
    return product.reshape(*product.shape[:-2], inner.shape[-1] * outer.shape[-1])


def kronecker_gram(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The Gram matrix of `kronecker`, from those of its two factors."""
    first, second = _own_variants(inner.shape[-2], outer.shape[-2])
    return inner.take(first, -4).take(first, -2) * outer.take(second, -4).take(second, -2)


def _own_variants(inner: int, outer: int) -> tuple[np.ndarray, np.ndarray]:
    """For each variant of the product, the variant that each factor contributes."""
    return np.pad(np.arange(inner), (0, outer - 1)), np.pad(np.arange(outer), (inner - 1, 0))


def product_rule(
    first: np.ndarray,
    second: np.ndarray,
    times: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.multiply,
) -> np.ndarray:
    """The product of two factors (views, variants, ...) that share parameters.

    Variant i is first[i] x second[0]. The last ones also get first[0] x second[j], one for each
    derivative j >= 1 of the second factor.
    """
    product = times(first, second[:, :1])
    if last := second.shape[1] - 1:
        product[:, -last:] += times(first[:, :1], second[:, 1:])
    return product


def product_gram(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The Gram matrix of `product_rule`, from those of its two factors, in the shape of `first`."""
    gram = first * second[..., :1, :, :1, :]
    if last := second.shape[-2] - 1:
        gram[..., -last:, :] += first[..., :1, :] * second[..., :1, :, 1:, :]
        gram[..., -last:, :, :, :] += first[..., :1, :, :, :] * second[..., 1:, :, :1, :]
        gram[..., -last:, :, -last:, :] += first[..., :1, :, :1, :] * second[..., 1:, :, 1:, :]
    return gram
