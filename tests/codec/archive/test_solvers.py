import numpy as np

from codec.archive.fitting.solvers import rank_features


def test_features_rank_by_the_error_that_their_loss_would_add():
    random = np.random.default_rng(0)
    features = random.normal(size=(500, 5)) + random.normal(size=(500, 1))
    target = features @ [0, 0.5, 0, 3, 1] + random.normal(size=500)
    table = np.column_stack([features, target])
    order, savings = rank_features(table.T @ table, kept=[2])
    assert order.tolist() == [2, 3, 4, 1, 0]
    errors = [np.linalg.lstsq(features[:, order[:n]], target)[1][0] for n in range(1, 6)]
    np.testing.assert_allclose(savings[1:], -np.diff(errors))
