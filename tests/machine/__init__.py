"""A seeded state machine that flies missions: python -m tests.machine [fleet] RUNS [FIRST_SEED]

`plan` draws what a run is made of, `vehicle` is the true world, and `driver` acts. `oracle` and
`clock_oracle` judge the replies. Only `daemon` knows the service's insides.

`fleet` joins one or two `crew`s to a `shore` by bad links, and `shore_oracle` judges the maps.
"""
