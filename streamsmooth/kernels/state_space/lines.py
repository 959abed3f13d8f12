"""Kalman filters whose state is a level and its slope, and smoothing back over their estimates.

A line's covariance is kept with the determinant, so that no formula subtracts, and a
slope that is wholly unknown costs no digits. The drive is the variance that a second adds to the slope.
"""

from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import move
from streamsmooth.kernels.runtime.structs import Struct
from streamsmooth.kernels.state_space.lagged import flushed

UNKNOWN_SLOPE = 1e30  # a variance that even samples a nanosecond apart outweigh

# What later samples say about a line: the gradient of their log-likelihood at that line (level, slope), and
# their information matrix (level, cross, slope).
Evidence = tuple[float, float, float, float, float]


class Line(Struct):
    level: float
    slope: float
    level_variance: float
    cross: float
    slope_variance: float
    determinant: float

    def copy_to(self, target: "Line") -> None:
        move(target.words, self.words, LINE_SIZE)

    def predict(self, gap: float, drive: float) -> None:
        a, b, c, added = self.level_variance, self.cross, self.slope_variance, drive * gap
        self.level += gap * self.slope
        self.determinant += added * (a + gap * (b + gap * (c / 3 + added / 12)))
        self.level_variance = a + gap * (2 * b + gap * (c + added / 3))
        self.cross, self.slope_variance = b + gap * (c + added / 2), c + added

    def squared_miss(self, x: float, variance: float) -> float:
        """A sample's squared distance from the line, over the variance of that distance."""
        return (x - self.level) ** 2 / (self.level_variance + variance)

    def correct(self, x: float, variance: float) -> None:
        precision = 1 / (self.level_variance + variance)
        miss, kept = x - self.level, variance * precision
        self.level = flushed(x - kept * miss)
        self.slope = flushed(self.slope + self.cross * precision * miss)
        self.slope_variance = self.determinant * precision + self.slope_variance * kept
        self.level_variance *= kept
        self.cross *= kept
        self.determinant *= kept

    def move_to(self, x: float, variance: float) -> None:
        """Forget the level in favour of one sample, and keep the slope."""
        self.level, self.level_variance, self.cross = x, variance, 0.0
        self.determinant = variance * self.slope_variance

    def turn_to(self, x: float, variance: float, gap: float) -> None:
        """Forget both, in favour of the line from the sample that `move_to` took `gap` ago to this one."""
        self.slope += (x - self.level) / gap
        self.level, self.level_variance, self.cross = x, variance, variance / gap
        self.slope_variance, self.determinant = 2 * variance / gap**2, (variance / gap) ** 2

    def smoothed(self, evidence: Evidence) -> tuple[float, float, float, float]:
        """The level, the slope and their variances, given the evidence too."""
        pull, twist, a, b, c = evidence
        pa, pb, pc, det = self.level_variance, self.cross, self.slope_variance, self.determinant
        share = 1 / (1 + pa * a + 2 * pb * b + pc * c + det * max(a * c - b * b, 0.0))
        pa, pb, pc = share * (pa + det * c), share * (pb - det * b), share * (pc + det * a)
        return self.level + pa * pull + pb * twist, self.slope + pb * pull + pc * twist, pa, pc


LINE_SIZE = Line.size


@inline
def without_level(evidence: Evidence) -> Evidence:
    """What the samples after a jump say about the line before it."""
    pull, twist, a, b, c = evidence
    return (0.0, twist - b / a * pull, 0.0, 0.0, max(c - b / a * b, 0.0)) if a > 0 else evidence


@inline
def carried_back(evidence: Evidence, later: Line, earlier: Line, gap: float, drive: float) -> Evidence:
    """Evidence about the line `later`, turned into evidence about the line `gap` seconds before it."""
    pull, twist, a, b, c = evidence
    rise, turn = later.level - earlier.level - gap * earlier.slope, later.slope - earlier.slope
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
