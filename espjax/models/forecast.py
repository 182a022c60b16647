"""A logistic regression on what has led up to a window, rather than on the window alone."""

from espjax.models.band_power import LogisticRegression


class Forecast(LogisticRegression):
    """Reads the inputs that `espjax.estimators.forecaster` derives from a person's past.

    Attributes:
        memories: Durations over which trailing means of the features fade.
        periods: Of the cycles whose phase is estimated.
        components: More features than this are reduced to their principal components.
        ridge: On the weights of the features, where a seizure counts as one observation.
    """

    memories: tuple[str, ...] = ("3h", "12h", "2d", "10d")
    periods: tuple[str, ...] = ("1d", "7d", "14d", "28d")
    components: int = 8
    ridge: float = 20.0


Model = Forecast
