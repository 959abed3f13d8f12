"""Fits the network with which `tune` tells signal from noise. It sees only simulations."""
