from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from auvspde import InputError, Posterior, Refused, prepare
from tests.models import Dense, emulators, make_emulator


@given(emulators, st.integers(0, 60))
def test_prior_variances_are_exact_at_any_step(emulator, step):
    expected = Dense(emulator, [], range(step, step + 1)).covariance.diagonal()
    np.testing.assert_allclose(
        emulator.prior_variance(step)[emulator.site.water], expected, rtol=1e-8
    )


def test_a_model_that_grows_is_followed_only_as_far_as_it_is_exact():
    stable = make_emulator()
    growing = replace(stable.dynamics, evolution=stable.dynamics.evolution / 1.3)
    emulator = prepare(stable.site, growing, stable.nodes, stable.nugget)
    posterior = Posterior(emulator)
    posterior.advance(emulator.last_step)
    Dense(emulator, [], posterior.steps).assert_matches(posterior.field())
    with pytest.raises(Refused, match="cannot go past"):
        posterior.advance(emulator.last_step + 1)


def test_parts_that_do_not_fit_are_refused_by_name():
    good = make_emulator()
    indefinite = good.dynamics.initial_precision - 0.5 * sp.identity(good.dynamics.size)
    cases = {
        "initial precision is not positive definite": {
            "dynamics": replace(good.dynamics, initial_precision=indefinite.tocsr())
        },
        "nugget": {"nugget": 0.0},
        "the site's is": {"nodes": good.nodes.T},
    }
    parts = {name: getattr(good, name) for name in ("site", "dynamics", "nodes", "nugget")}
    for cause, change in cases.items():
        with pytest.raises(InputError, match=cause):
            prepare(**parts | change)
