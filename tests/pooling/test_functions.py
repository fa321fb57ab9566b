import numpy as np
import pytest

from airpool.inference import toy_task
from airpool.inference.networks.server import recast_concatenation
from airpool.pooling.functions import Pooling
from tests.support import ANALOG, AWGN, DIGITAL, SIGMAS, standard_error, table

FEATURES = np.array([[3, 0], [4, 2]], np.float32)


def test_each_function_on_a_worked_example():
    assert Pooling("max").exact(FEATURES).tolist() == [4, 2]
    assert Pooling("average").exact(FEATURES).tolist() == [3.5, 1]
    assert Pooling("weighted", weights=(2, -1)).exact(FEATURES).tolist() == [2, -2]
    assert Pooling("hybrid", 2).exact(FEATURES) == pytest.approx([5 / 2**0.5, 2**0.5])


@pytest.mark.slow
def test_recast_concatenation_gives_the_scores_of_the_whole_server():
    server, (features, _) = (
        toy_task.trained_server(Pooling("concatenation")),
        toy_task.objects("test", 50),
    )
    projection, rest = recast_concatenation(server, 4)
    assert projection(features).min() < 0
    np.testing.assert_allclose(
        rest(projection(features).mean(axis=1)), server(features.reshape(50, 16)), atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["average", "hybrid", "weighted", "concatenation"])
def test_a_clean_link_computes_the_function_exactly_within_the_budget(pooling):
    keys = {
        "source.kind": "paper-synthetic",
        "pooling": pooling,
        "hybrid_alpha": 2.5,
        "weights": [1, -0.5, 0.2, 0],
        "ofdm.subcarriers": 4,
        "ofdm.subchannels": 4,
    }
    results = table(
        AWGN, ANALOG, DIGITAL, keys, {"link.snr_db": 120, "schemes.qam.bits": 16, "rounds": 60}
    )
    assert (results.mse < 1e-3).all()
    assert (results.agreement > 0.98).all()
    assert (results.tx_power_db < SIGMAS * standard_error(results, "tx_power_db") + 1e-6).all()


@pytest.mark.slow
def test_the_synthetic_task_is_learned_best_from_the_maximum():
    features, labels = toy_task.objects("test", 2000)
    accuracy = {
        kind: np.mean(
            toy_task.trained_server(Pooling(kind))(Pooling(kind).exact(features)).argmax(axis=1)
            == labels
        )
        for kind in ("max", "average")
    }
    assert [layer.weight.shape for layer in toy_task.trained_server(Pooling("max")).layers] == [
        (4, 5),
        (5, 5),
        (5, 2),
    ]
    assert accuracy["max"] > 0.97 > accuracy["average"] > 0.7
