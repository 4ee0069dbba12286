"""The comparison of two fits that must agree in every bit."""

import pandas as pd


def everything(fit):
    """Put all of a fit's draws, and its DIC, in one frame."""
    return pd.concat([fit.Sol, fit.VCV, fit.CP, fit.Markers, fit.Liab, fit.Deviance], axis=1).assign(DIC=fit.DIC)


def assert_same(first, second):
    pd.testing.assert_frame_equal(everything(first), everything(second), check_exact=True)
    pd.testing.assert_frame_equal(*(fit.predict(marginal=None) for fit in (first, second)), check_exact=True)
