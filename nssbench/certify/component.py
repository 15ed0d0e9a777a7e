"""One normalised density of a mixture: a base density, under a chain of invertible maps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from nssbench.certify.bases import Student, Tables
from nssbench.certify.bends import Bends

# Fewer rows than this say nothing of the shape of a marginal or of a bend.
ROWS_FOR_SHAPES = 150
# In nats a coordinate. Tables and bends cost time at every call, so they must gain at least this.
LEAST_GAIN = 0.003


@dataclass(frozen=True)
class Component:
    """A position is unwrapped, standardised, straightened by `bends` and whitened, and then follows `base`.

    Attributes:
        period: That of each coordinate, or 0.
        cut: Where each periodic coordinate's turn starts. A draw that falls outside that turn is lost.
        factor: Rows of residuals times this matrix have the component's correlations. None means none.
        whitener: Its inverse.
    """

    period: np.ndarray
    cut: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    base: Student | Tables
    bends: Bends | None = None
    factor: np.ndarray | None = None
    whitener: np.ndarray | None = None

    def log_density(self, x: np.ndarray) -> np.ndarray:
        r, log_jacobian = self.residuals(x)
        return self.base.log_density(r) + log_jacobian

    def gradient(self, x: np.ndarray) -> np.ndarray:
        gradient = self.base.gradient(self.residuals(x)[0])
        if self.whitener is not None:
            gradient = gradient @ self.whitener.T
        return (self.bends.pull_back(self.standardised(x), gradient) if self.bends else gradient) / self.scale

    def standardised(self, x: np.ndarray) -> np.ndarray:
        return (unwrapped(x, self.period, self.cut) - self.centre) / self.scale

    def residuals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows as the base sees them, and the log of the Jacobian of that map."""
        u = self.standardised(x)
        r, log_jacobian = self.bends.forward(u) if self.bends else (u, np.zeros(len(u)))
        if self.whitener is not None:
            r, log_jacobian = r @ self.whitener, log_jacobian + np.log(np.diag(self.whitener)).sum()
        return r, log_jacobian - np.log(self.scale).sum()

    def squares(self, x: np.ndarray) -> np.ndarray:
        """The squared length of each row's residuals."""
        return np.sum(self.residuals(x)[0] ** 2, axis=1)

    def positions(self, r: np.ndarray) -> np.ndarray:
        """The inverse of `residuals`. A lost row is NaN."""
        u = r if self.factor is None else r @ self.factor
        x = self.centre + self.scale * (self.bends.inverse(u) if self.bends else u)
        if (columns := np.flatnonzero(self.period)).size:
            turns = (x[:, columns] - self.cut[columns]) / self.period[columns]
            x[((turns < 0) | (turns >= 1)).any(axis=1)] = np.nan
        return x

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = count, len(self.centre)
        return self.positions(self.base.redraw(rng, np.zeros(shape), np.ones(shape, bool)))

    def stretch(self, steps: np.ndarray) -> np.ndarray:
        """Gives isotropic steps the component's linear shape."""
        return self.scale * (steps if self.factor is None else steps @ self.factor)

    def stretch_force(self, force: np.ndarray) -> np.ndarray:
        """The transpose of `stretch`."""
        return self.scale * force if self.factor is None else (self.scale * force) @ self.factor.T

    def correlated(self, covariance: np.ndarray) -> "Component":
        """This component, with that covariance of its straightened coordinates."""
        factor = linalg.cholesky(covariance)
        whitener = linalg.solve_triangular(factor, np.eye(len(factor)))
        return replace(self, factor=factor, whitener=whitener)


def unwrapped(x: np.ndarray, period: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """The same points, with each periodic coordinate in the turn that starts at `cut`."""
    if (columns := np.flatnonzero(period)).size:
        x = x.copy()
        x[:, columns] -= period[columns] * np.floor((x[:, columns] - cut[columns]) / period[columns])
    return x


def fit_component(x: np.ndarray, period: np.ndarray, may_bend: bool = True) -> tuple[Component, float]:
    """The best of a few forms for these rows, and the mean log density to expect of it on new ones."""
    count, dimension = x.shape
    cut = _emptiest(x, period)
    inside = unwrapped(x, period, cut)
    low, centre, high = np.quantile(inside, [0.16, 0.5, 0.84], axis=0)
    # Quantiles stand up to heavy tails, and moments are the more precise without them.
    is_light = inside.std(axis=0) < 0.6 * (high - low)
    centre = np.where(is_light, inside.mean(axis=0), centre)
    scale = np.where(is_light, inside.std(axis=0), (high - low) / 2) + 1e-12 * np.abs(centre) + 1e-100
    forms = [(plain := Component(period, cut, centre, scale, Student(1, 1)), 2.0 * dimension)]
    if may_bend and count >= ROWS_FOR_SHAPES and (bends := Bends.fit(plain.standardised(x))):
        cost = 2 * dimension + bends.num_parameters + LEAST_GAIN * count * dimension
        forms.append((replace(plain, bends=bends), cost))
    if count > 2 * dimension > 2:
        cost = dimension * (dimension - 1) / 2 * count / (count - dimension - 1)
        forms += [(_whitened(form, x), before + cost) for form, before in forms]
    fits = [fit for form, cost in forms for fit in with_bases(form, x, cost)]
    return max(fits, key=lambda fit: np.nan_to_num(fit[1], nan=-np.inf))


def with_bases(form: Component, x: np.ndarray, cost: float) -> list[tuple[Component, float]]:
    """The form with each base that these rows can fit, and its score. It has `cost` fitted parameters."""
    (count, dimension), (r, log_jacobian) = x.shape, form.residuals(x)
    if not np.isfinite(r).all():
        return []
    # Rows from a chain are worth about half as many independent ones.
    offset = log_jacobian.mean() - 2 * cost / count
    student, score = Student.fit(r, np.full(count, 1 / count))
    fits = [(replace(form, base=student), score + offset)]
    if count >= ROWS_FOR_SHAPES:
        tables, score = Tables.fit(r)
        fits.append((replace(form, base=tables), score + offset - LEAST_GAIN * dimension))
    return fits


def _whitened(form: Component, x: np.ndarray) -> Component:
    """The covariance is weighted as for a Student-t, so that a few far rows do not set it."""
    r, dimension = form.residuals(x)[0], x.shape[1]
    squares = np.einsum("ij,ij->i", r, r)
    weights = np.minimum(1, (2 + 8 / dimension) * np.median(squares) / (squares + 1e-300))
    covariance = (r.T * weights) @ r / len(r)
    try:
        return form.correlated(covariance + 1e-12 * np.eye(dimension))
    except (linalg.LinAlgError, ValueError):
        return form


def _emptiest(x: np.ndarray, period: np.ndarray) -> np.ndarray:
    """For each periodic coordinate, the middle of the longest arc that holds a hundredth of the rows."""
    cut, span = np.zeros(len(period)), len(x) // 100 + 1
    for column in np.flatnonzero(period):
        places = np.sort(x[:, column] % period[column])
        lengths = np.append(places[span:], places[:span] + period[column]) - places
        cut[column] = places[np.argmax(lengths)] + lengths.max() / 2
    return cut
