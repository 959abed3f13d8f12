"""The moving median."""

from streamsmooth.filters.base.sorted_window import SortedWindowFilter
from streamsmooth.registry import register


@register("median")
class Median(SortedWindowFilter):
    """The middle value of the window, or the mean of the two middle ones. It removes spikes and keeps steps.

    Every sample with a weight above 0 counts once. A step is two bisections and one move of memory;
    `process` with a window in samples costs O(log window) a sample.

    >>> Median(3).process([1, 3, 85, 4, None, 6]).tolist()
    [1.0, 2.0, 3.0, 4.0, 44.5, 5.0]
    """

    _examples = ('median(5, delay="center")', "median(4)", 'median("5s")', 'median("20s", delay="7.5s")')
