"""A seeded state machine that flies a mission: python -m tests.machine RUNS [FIRST_SEED]

`plan` draws what a run is made of, `vehicle` is the true world, and `driver` acts. `oracle` and
`clock_oracle` judge the replies. Only `daemon` knows the service's insides.
"""
