"""Kalman filters whose state is a level and its slope, and smoothing back over their estimates.

A line is LINE_SIZE numbers. Its covariance is kept with the determinant, so that no formula subtracts, and a
slope that is wholly unknown costs no digits. The drive is the variance that a second adds to the slope.
"""

from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.state_space.lagged import flushed

LEVEL, SLOPE, LEVEL_VARIANCE, CROSS, SLOPE_VARIANCE, DETERMINANT, LINE_SIZE = range(7)
UNKNOWN_SLOPE = 1e30  # a variance that even samples a nanosecond apart outweigh

# What later samples say about a line: the gradient of their log-likelihood at that line (level, slope), and
# their information matrix (level, cross, slope).
Evidence = tuple[float, float, float, float, float]


@inline
def copy_line(source: Pointer, target: Pointer) -> None:
    for i in range(LINE_SIZE):
        target[i] = source[i]


@inline
def predict(line: Pointer, gap: float, drive: float) -> None:
    a, b, c, added = line[LEVEL_VARIANCE], line[CROSS], line[SLOPE_VARIANCE], drive * gap
    line[LEVEL] += gap * line[SLOPE]
    line[DETERMINANT] += added * (a + gap * (b + gap * (c / 3 + added / 12)))
    line[LEVEL_VARIANCE] = a + gap * (2 * b + gap * (c + added / 3))
    line[CROSS], line[SLOPE_VARIANCE] = b + gap * (c + added / 2), c + added


@inline
def squared_miss(line: Pointer, x: float, variance: float) -> float:
    """A sample's squared distance from the line, over the variance of that distance."""
    return (x - line[LEVEL]) ** 2 / (line[LEVEL_VARIANCE] + variance)  # type: ignore[no-any-return]


@inline
def correct(line: Pointer, x: float, variance: float) -> None:
    precision = 1 / (line[LEVEL_VARIANCE] + variance)
    miss, kept = x - line[LEVEL], variance * precision
    line[LEVEL] = flushed(x - kept * miss)
    line[SLOPE] = flushed(line[SLOPE] + line[CROSS] * precision * miss)
    line[SLOPE_VARIANCE] = line[DETERMINANT] * precision + line[SLOPE_VARIANCE] * kept
    line[LEVEL_VARIANCE] *= kept
    line[CROSS] *= kept
    line[DETERMINANT] *= kept


@inline
def move_to(line: Pointer, x: float, variance: float) -> None:
    """Forget the level in favour of one sample, and keep the slope."""
    line[LEVEL], line[LEVEL_VARIANCE], line[CROSS] = x, variance, 0.0
    line[DETERMINANT] = variance * line[SLOPE_VARIANCE]


@inline
def turn_to(line: Pointer, x: float, variance: float, gap: float) -> None:
    """Forget both, in favour of the line from the sample that `move_to` took `gap` ago to this one."""
    line[SLOPE] += (x - line[LEVEL]) / gap
    line[LEVEL], line[LEVEL_VARIANCE], line[CROSS] = x, variance, variance / gap
    line[SLOPE_VARIANCE], line[DETERMINANT] = 2 * variance / gap**2, (variance / gap) ** 2


@inline
def without_level(evidence: Evidence) -> Evidence:
    """What the samples after a jump say about the line before it."""
    pull, twist, a, b, c = evidence
    return (0.0, twist - b / a * pull, 0.0, 0.0, max(c - b / a * b, 0.0)) if a > 0 else evidence


@inline
def carried_back(evidence: Evidence, later: Pointer, earlier: Pointer, gap: float, drive: float) -> Evidence:
    """Evidence about the line `later`, turned into evidence about the line `gap` seconds before it."""
    pull, twist, a, b, c = evidence
    rise, turn = later[LEVEL] - earlier[LEVEL] - gap * earlier[SLOPE], later[SLOPE] - earlier[SLOPE]
    pull, twist = pull + a * rise + b * turn, twist + b * rise + c * turn
    # Multiply by the inverse of I + (information matrix) (covariance that the drive adds).
    qa, qb, qc = drive * gap**3 / 3, drive * gap**2 / 2, drive * gap
    det = max(a * c - b * b, 0.0)
    share = 1 / (1 + a * qa + 2 * b * qb + c * qc + det * qa * qc / 4)
    pull, twist = (
        share * ((1 + b * qb + c * qc) * pull - (a * qb + b * qc) * twist),
        share * ((1 + a * qa + b * qb) * twist - (b * qa + c * qb) * pull),
    )
    a, b, c = share * (a + det * qc), share * (b - det * qb), share * (c + det * qa)
    return flushed(pull), flushed(twist + gap * pull), a, b + gap * a, c + gap * (2 * b + gap * a)


@inline
def smoothed(line: Pointer, evidence: Evidence) -> tuple[float, float, float, float]:
    """The level, the slope and their variances, given the evidence too."""
    pull, twist, a, b, c = evidence
    pa, pb, pc, det = line[LEVEL_VARIANCE], line[CROSS], line[SLOPE_VARIANCE], line[DETERMINANT]
    share = 1 / (1 + pa * a + 2 * pb * b + pc * c + det * max(a * c - b * b, 0.0))
    pa, pb, pc = share * (pa + det * c), share * (pb - det * b), share * (pc + det * a)
    return line[LEVEL] + pa * pull + pb * twist, line[SLOPE] + pb * pull + pc * twist, pa, pc
