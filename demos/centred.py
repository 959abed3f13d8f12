"""A centred streaming fit, lined up with its input."""

import numpy as np

import streamsmooth as ss


def centred(y, x, window, degree, deriv=0):
    fit = ss.SavitzkyGolay(window, degree, deriv=deriv, delay="center")
    return np.concatenate([fit.process(y, t=x)[fit.delay :], fit.flush()])
