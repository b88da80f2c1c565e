import numpy as np
import pytest

from stabman import InputError, Structure

from ..support import assert_close, every_structure, structure_of


def test_each_kind_holds_what_it_says():
    K = np.arange(1.0, 7).reshape(2, 3)
    masked = Structure.from_mask([[1, 0, 0], [0, 1, 0]], np.full((2, 3), 9))
    assert masked.project(K).tolist() == [[1, 9, 9], [9, 5, 9]]
    assert Structure.block_diagonal([(1, 2), (1, 1)]).project(K).tolist() == [[1, 2, 0], [0, 0, 6]]
    assert_close(Structure.tied([[1, 2, 0], [0, 1, 2]]).project(K), [[3, 4, 0], [0, 3, 4]], 1e-15)
    assert Structure.from_basis([K, 2 * K], offset=np.ones((2, 3))).contains(1 - 5 * K)
    assert Structure.from_basis([K, 2 * K]).dimension == 1
    assert Structure.from_equations([np.ones((2, 3))], [3]).project(K).sum() == pytest.approx(3)


@every_structure
def test_basis_spans_the_structure(kind):
    random = np.random.default_rng(0)
    structure = structure_of(kind, random)
    assert np.linalg.matrix_rank(structure.basis.reshape(-1, 6)) == structure.dimension
    assert structure.contains(
        structure.offset + np.tensordot(random.normal(size=structure.dimension), structure.basis, 1)
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Structure.from_mask([[0.5, 1]]), "mask"),
        (lambda: Structure.from_mask([[0, 1]], [[1, 2, 3]]), "fixed has shape"),
        (lambda: Structure.block_diagonal([2, 3]), "pairs"),
        (lambda: Structure.tied([[1.5]]), "integers"),
        (lambda: Structure.from_equations([np.eye(2), np.eye(2)], [1, 2]), "contradict"),
        (lambda: Structure.from_equations([np.eye(2)], [1, 2]), "values has 2"),
    ],
)
def test_bad_structures(build, message):
    with pytest.raises(InputError, match=message):
        build()
