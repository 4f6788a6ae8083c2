import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import optax
from numpy.testing import assert_allclose

import jaxts as jt
from tests.oracles import arma_series


def test_a_worker_compiles_a_penalty_and_an_optimiser_once(tmp_path):
    log, y = str(tmp_path / "traces"), np.array([arma_series(i, 40) for i in range(96)]) + 3

    def penalty(params):
        # This runs only while a kernel is traced.
        with open(log, "a") as file:
            file.write(f"{id(penalty)}\n")
        return 20 * params.mean**2

    model, options = jt.ARIMA((0, 0, 0)), {"fixed": {"sigma2": 1.0}, "cov": None}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fit = jt.fit(model, y, penalty=penalty, optimizer=optax.lbfgs(), executor=pool, **options)
    assert_allclose(fit.coef["mean"], y.mean(axis=1) / 2, rtol=1e-4)
    # Three blocks went out. A copy of the function for each would have been traced for each.
    copies = set((tmp_path / "traces").read_text().split()) - {str(id(penalty))}
    assert len(copies) == 1
