import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxekf.core import chi_square, linalg
from jaxekf.tables import Table, spreadsheet_text
from tests.support import close


@pytest.mark.parametrize("seed", range(4))
def test_factors_of_singular_matrices_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units, rank = 10.0 ** rng.uniform(-12, 12, 5), seed + 2
    rows = rng.normal(size=(5, rank))
    scaled = units[:, None] * rows
    by_elimination = jax.jit(linalg.ldl)(scaled @ scaled.T)
    assert by_elimination[2]
    for lower, pivots in (by_elimination[:2], jax.jit(linalg.orthogonalize)(scaled, np.ones(rank))):
        close((lower * pivots) @ lower.T / np.outer(units, units), rows @ rows.T)


@pytest.mark.parametrize(
    "matrix", [[[1, 2], [2, 1]], [[0, 1], [1, 1]], [[-1, 0], [0, 1]], [[np.nan, 0], [0, 1]]]
)
def test_indefinite_matrices_are_told(matrix):
    assert not linalg.ldl(jnp.array(matrix, float))[2]


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 2e-3)])
def test_chi_square_quantiles(dtype, tolerance):
    table = jax.jit(chi_square.quantiles, static_argnums=1)
    for probability in np.array([0.01, 0.5, 0.95, 0.999999], dtype):
        expected = stats.chi2.ppf(float(probability), np.arange(1, 201))
        np.testing.assert_allclose(table(probability, 200), expected, rtol=tolerance)


def test_text_stays_text():
    table = Table("t", ["name"], [["<b>a|b_c$&\\\n\x1b[2J"]])
    assert "&lt;b&gt;a|b_c$&amp;" in table.html()
    assert r"\<b\>a\|b\_c\$\&\\" in table.markdown()
    assert r"\textless{}b\textgreater{}a\textbar{}b\_c\$\&\textbackslash{}" in table.latex()
    assert table.text().splitlines()[-1].endswith(r"\n\x1b[2J")
    assert [spreadsheet_text(cell) for cell in ("=1+1", " @x", "a=b", "")] == [
        "'=1+1",
        "' @x",
        "a=b",
        "",
    ]
