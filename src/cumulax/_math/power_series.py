"""The exponential and the logarithm of a power series, which convert cumulants and moments.

The moment generating function M is the exponential of the cumulant generating function K. So
M′ = K′M, and the coefficients of order n obey

    Mₙ = Kₙ + Σₖ (k / n) Kₖ Mₙ₋ₖ,   0 < k < n.

With the rank as the order, this gives moments from cumulants and cumulants from moments. With the
grade as the order, it gives the terms of an Edgeworth series.
"""

import operator
from collections.abc import Callable

from jaxtyping import Array

# A term's order, and then any degrees that add when terms are multiplied.
Index = tuple[int, ...]
# A series without its constant term. A term that is left out is zero.
Terms = dict[Index, Array]
# `product(Kₖ, its index, Mₙ₋ₖ, its index)` is one term of the sum above, or None to drop it. It
# includes the weight k / n, since tensors, unlike coefficients, carry factorials that change it.
Product = Callable[[Array, Index, Array, Index], Array | None]


def exponential(cumulants: Terms, highest: int, product: Product) -> Terms:
    """Return M − 1 up to the order `highest`."""
    moments: Terms = {}
    for order in range(1, highest + 1):
        moments |= {index: term for index, term in cumulants.items() if index[0] == order}
        for index, term in _cross_terms(cumulants, moments, order, product).items():
            _add(moments, index, term)
    return moments


def logarithm(moments: Terms, product: Product) -> Terms:
    """Return the terms of K at the indices of `moments`, which are in rising order."""
    cumulants: Terms = {}
    for index, moment in moments.items():
        cross = _cross_terms(cumulants, moments, index[0], product)
        cumulants[index] = moment - cross[index] if index in cross else moment
    return cumulants


def by_degree(terms: Terms) -> Terms:
    """Sum over the orders. The rest of each index remains."""
    sums: Terms = {}
    for index, term in terms.items():
        _add(sums, index[1:], term)
    return sums


def _cross_terms(cumulants: Terms, moments: Terms, order: int, product: Product) -> Terms:
    """Return Mₙ − Kₙ for n = `order`, which needs lower orders only."""
    sums: Terms = {}
    for i, cumulant in cumulants.items():
        for j, moment in moments.items():
            if i[0] + j[0] == order and (term := product(cumulant, i, moment, j)) is not None:
                _add(sums, tuple(map(operator.add, i, j)), term)
    return sums


def _add(sums: Terms, index: Index, term: Array) -> None:
    sums[index] = sums[index] + term if index in sums else term
