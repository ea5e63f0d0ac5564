"""Exact ocean assimilation on a stochastic advection-diffusion emulator."""
