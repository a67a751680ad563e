"""The follow-up estimator for two arms and one covariate, written again from its equations.

It shares no code with the package. All visits are stacked, `L⁻¹` is one block-diagonal matrix, the
probabilities come from statsmodels, and each nuisance derivative is numerical.
"""

from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.polynomial.legendre import legvander
from scipy import linalg, optimize, sparse, stats
from scipy.integrate import simpson
from scipy.interpolate import BSpline
from scipy.special import expit


def polynomials(t, size):
    return legvander(2 * t - 1, size - 1)


def cubic_splines(t):
    """Forty B-splines at the times t, and the integrals of their second derivatives' products."""
    knots = np.quantile(t, np.linspace(0, 1, 38))
    splines = BSpline(np.r_[0, 0, 0, knots, 1, 1, 1], np.eye(40), 3)
    nodes = np.sort(np.r_[knots, (knots[1:] + knots[:-1]) / 2])
    second = splines(nodes, nu=2)
    return splines(t), simpson(second[:, :, None] * second[:, None], x=nodes, axis=0)


def effective_df(gram, penalty):
    return np.trace(np.linalg.solve(gram + penalty, gram))


def penalty_for(df, gram, roughness):
    def excess(power):
        return effective_df(gram, 10**power * roughness) - df

    return 10 ** optimize.brentq(excess, -13, 3, xtol=1e-4) if excess(-13) > 0 else 1e-13


def matrix_power(matrix, power):
    values, vectors = np.linalg.eig(matrix)
    return (vectors * values**power @ np.linalg.inv(vectors)).real


def derivative(function, at, step=1e-6):
    """One row for each entry of `at`."""
    centre = function(at)
    return np.array([(function(at + step * unit) - centre) / step for unit in np.eye(len(at))])


def by_arm(arm, columns):
    return np.hstack([columns * (arm == a)[:, None] for a in (0, 1)])


class DenseFit:
    """`y` is n × T with gaps, at the times `t` from 0 to 1.

    The test states the form of the models: how many random `effects` (None is unstructured),
    whether the arms have `separate` covariances, and for pooled visits how many `slope_terms`.
    With `mmrm`, the arms share their slopes and nothing is weighted. The weights for staying are
    truncated at `most_weight`.
    """

    def __init__(
        self,
        y,
        t,
        a,
        x,
        *,
        effects=None,
        separate=False,
        slope_terms=None,
        mmrm=False,
        att=False,
        most_weight=np.inf,
    ):
        self.t, self.a, self.n, self.x = t, a, len(a), (x - x.mean()) / x.std()
        self.pooled, self.mmrm, self.att = slope_terms is not None, mmrm, att
        self.most_weight = most_weight
        self.subject, self.cell = np.nonzero(~np.isnan(y))
        self.y, self.arm = y[self.subject, self.cell], a[self.subject]
        self.visits = [np.flatnonzero(self.subject == i) for i in range(self.n)]
        self.sum_by_subject = sparse.csr_array(np.eye(self.n)[:, self.subject])
        self.g = a / a.mean() if att else np.ones(self.n)
        self.curves = self.slope_curves = np.eye(len(t))
        if self.pooled:
            self.curves, self.roughness = cubic_splines(t)
            self.slope_curves = polynomials(t, slope_terms)
        slopes = self.x[self.subject, None] * self.slope_curves[self.cell]
        self.levels = by_arm(self.arm, self.curves[self.cell])
        self.X = np.hstack([self.levels, slopes if mmrm else by_arm(self.arm, slopes)])

        scale = np.ones(len(t)) if self.pooled else np.nanstd(y, axis=0)
        self.fit_covariance(scale, effects, separate)
        self.fit_probabilities()
        self.tune()
        self.params = self.estimate(self.s, self.alpha)

    # The mixed model.

    def fit_covariance(self, scale, effects, separate):
        """Fisher scoring for REML. Each arm's covariance is `sum_k s_k D[k, arm]`."""
        f = np.eye(len(scale)) if effects is None else polynomials(self.t, effects)
        pairs = list(combinations_with_replacement(range(f.shape[1]), 2))
        parts = [np.outer(f[:, j], f[:, k]) + np.outer(f[:, k], f[:, j]) for j, k in pairs]
        s = [0.5 * (j == k) for j, k in pairs]
        if effects:
            parts, s = [*parts, np.eye(len(scale))], [*s, 1]
        arms = np.eye(2) if separate else np.ones((1, 2))
        self.D = np.array(
            [np.multiply.outer(m, d * np.outer(scale, scale)) for m in arms for d in parts]
        )
        self.s, step = np.tile(s, len(arms)), 1
        while np.abs(step).max() > 1e-4:
            whitener = self.whitener(self.s)
            X = whitener @ self.X
            self.mixed_penalty = self.penalty_of_mixed_model(X.T @ X)
            inverse = np.linalg.inv(X.T @ X + self.mixed_penalty)
            e = whitener @ self.y - X @ self.mixed_coefficients(whitener)
            scores, information = [], 0
            for rows, root, arm in zip(self.visits, self.roots(self.s), self.a, strict=True):
                d = root @ self.D[:, arm, self.cell[rows, None], self.cell[rows]] @ root.T
                expected = np.eye(len(rows)) - X[rows] @ inverse @ X[rows].T
                scores.append(np.einsum("kij,ij", d, np.outer(e[rows], e[rows]) - expected))
                information += np.einsum("kij,lij", d, d)
            self.psi_s = self.n * np.array(scores) @ np.linalg.inv(information)
            step = self.psi_s.mean(axis=0)
            self.s = self.s + step

    def roots(self, s):
        """Each subject's L⁻¹. Ones pad the covariances, so that numpy takes all at once."""
        V, most = np.tensordot(s, self.D, 1), max(map(len, self.visits))
        padded = np.tile(np.eye(most), (self.n, 1, 1))
        for block, rows, arm in zip(padded, self.visits, self.a, strict=True):
            block[: len(rows), : len(rows)] = V[arm, self.cell[rows, None], self.cell[rows]]
        inverses = np.linalg.inv(np.linalg.cholesky(padded))
        return [root[: len(r), : len(r)] for root, r in zip(inverses, self.visits, strict=True)]

    def whitener(self, s):
        columns = np.concatenate([self.visits[i] for i in self.subject])
        starts = np.r_[0, np.bincount(self.subject)[self.subject].cumsum()]
        return sparse.csr_array((np.concatenate(self.roots(s), axis=None), columns, starts))

    def penalty_of_mixed_model(self, gram):
        """Of N pooled visits, a level has √N / 2 + 2 df, and slopes the ridge of 0.1 visit."""
        if not self.pooled:
            return 0 * gram
        levels, ridges = [], []
        on_splines = np.linalg.lstsq(self.curves, self.slope_curves, rcond=None)[0]
        for arm, size in enumerate(np.bincount(self.arm)):
            level = gram[40 * arm :, 40 * arm :][:40, :40]
            levels.append(penalty_for(size**0.5 / 2 + 2, level, self.roughness) * self.roughness)
            ridges.append(np.diag(np.diag(on_splines.T @ level @ on_splines)) * 0.1 / size)
        return linalg.block_diag(*levels, *ridges)

    def mixed_coefficients(self, whitener):
        X = whitener @ self.X
        return np.linalg.solve(X.T @ X + self.mixed_penalty, X.T @ (whitener @ self.y))

    # The probabilities.

    def periods(self, most):
        """The times of a schedule; or runs of pooled times, each with about 150 visits."""
        if not self.pooled:
            return np.arange(len(self.t))
        rank = (stats.rankdata(self.cell) - 0.5)[np.unique(self.cell, return_index=True)[1]]
        return (rank * np.clip(len(self.y) // 150, 3, most) // len(self.y)).astype(int)

    def fit_probabilities(self):
        """`alpha` holds the coefficients of the propensity, and then of staying in each arm."""
        self.alpha, self.q = np.empty(0), np.ones((2, self.n, len(self.t)))
        if self.mmrm:
            return
        stays = np.diff(self.subject, append=-1) == 0
        due = np.median(np.diff(self.t[self.cell])[stays[:-1]]) if self.pooled else 0
        period = self.periods(12)[self.cell]
        fits = [(sm.Logit(self.a, sm.add_constant(self.x)).fit(disp=0), np.arange(self.n))]
        self.staying = []
        for arm in (0, 1):
            at_risk = (self.arm == arm) & (self.t[self.cell] < 1 - due)
            rows = np.flatnonzero(at_risk & np.isin(period, period[at_risk & ~stays]))
            dummies = period[rows, None] == np.unique(period[rows])
            by_period = pd.Series(self.y[rows]).groupby(period[rows])
            scores = stats.norm.ppf((by_period.rank() - 0.5) / by_period.transform("size"))
            design = np.column_stack([dummies, self.x[self.subject[rows]], scores])
            fits.append((sm.Logit(stays[rows], design).fit(disp=0), self.subject[rows]))
            marginal = sm.OLS(stays[rows] * 1.0, dummies * 1.0).fit().predict()
            self.staying.append((rows, design, marginal))
            self.q[arm] = self.probability_of_coming(arm)
        self.alpha = np.concatenate([fit.params for fit, _ in fits])
        self.splits = np.cumsum([len(fit.params) for fit, _ in fits])[:2]
        self.psi_alpha = self.n * np.hstack(
            [
                np.eye(self.n)[:, subjects] @ fit.model.score_obs(fit.params) @ fit.cov_params()
                for fit, subjects in fits
            ]
        )

    def probability_of_coming(self, arm):
        period = self.periods(6)
        came = np.zeros((self.n, period.max() + 1))
        np.add.at(came, (self.subject, period[self.cell]), 1)
        share, when = came / came.max(axis=0), np.indices(came.shape)[1]
        at_risk = (self.a == arm)[:, None] & (came[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        modelled = [j for j in when[0] if np.ptp(share[at_risk[:, j], j])]
        at_risk &= np.isin(when, modelled)
        columns = [*(when == j for j in modelled), self.x[:, None] + 0 * when]
        if len(modelled) > 1 and min(share[at_risk].sum(), (1 - share[at_risk]).sum()) >= 20:
            columns.append(self.x[:, None] * when)
        design = np.stack(columns, axis=-1)
        fit = sm.GLM(share[at_risk], design[at_risk], sm.families.Binomial()).fit()
        return np.where(np.isin(when, modelled), expit(design @ fit.params), 1)[:, period]

    def weights(self, alpha):
        """Each visit's weight for the treatment, and for staying."""
        if self.mmrm:
            return np.ones((2, len(self.y)))
        of_propensity, *of_staying = np.split(alpha, self.splits)
        p = expit(sm.add_constant(self.x) @ of_propensity)
        inverse = (p if self.att else 1) / np.where(self.a, p, 1 - p)
        ratio = np.ones(len(self.y))
        for (rows, design, marginal), coefficients in zip(self.staying, of_staying, strict=True):
            ratio[rows] = marginal / expit(design @ coefficients)
        staying = np.concatenate([np.cumprod([1, *ratio[rows[:-1]]]) for rows in self.visits])
        return np.array([inverse[self.subject], staying.clip(max=self.most_weight)])

    # The GEE.

    def centred(self, values):
        return values - np.average(values, axis=0, weights=self.g)

    def regressors(self, arm):
        """n × T × columns: theta's curves, and 1/q times the slopes' curves."""
        inverse_q = self.centred(1 / self.q[arm] / (1 / self.q[arm]).mean(axis=0))
        curves = np.tile(self.curves, (self.n, 1, 1))
        return np.concatenate([curves, inverse_q[..., None] * self.slope_curves], axis=2)

    def covariates_part(self, b):
        """arms × n × T: `mu_a(X, t)` less its mean in the target population."""
        slopes = b[self.levels.shape[1] :].reshape(-1, self.slope_curves.shape[1])[[0, -1]]
        return self.centred(self.x)[:, None] * (slopes @ self.slope_curves.T)[:, None]

    def gee(self, whitener, b):
        """Z, and the innovations of Y*."""
        y_star = self.y - self.covariates_part(b)[self.arm, self.subject, self.cell]
        return whitener @ self.Z, whitener @ y_star

    def tune(self):
        """What the influence function takes as known: k, R and P."""
        at_visits = np.array([self.regressors(0), self.regressors(1)])
        self.Z = by_arm(self.arm, at_visits[self.arm, self.subject, self.cell])
        theta = np.pad(self.curves, [(0, 0), (0, self.slope_curves.shape[1])])
        self.contrast = np.hstack([-theta, theta])
        whitener, w = self.whitener(self.s), self.weights(self.alpha).prod(axis=0)
        b = self.mixed_coefficients(whitener)
        e = whitener @ (self.y - self.X @ b)
        self.k = (np.bincount(self.arm, w) / np.bincount(self.arm, (w * e) ** 2))[self.arm]

        # The prior's standard deviation is five times that of a visit.
        variances = np.einsum("k,katt->t", self.s, self.D) / 2
        precisions = [np.average(1 / variances, weights=c**2) for c in self.slope_curves.T]
        self.R = np.diag(np.tile(np.r_[np.zeros(self.curves.shape[1]), precisions], 2)) / 25
        self.P = 0 * self.R
        if self.pooled:
            Z, y = self.gee(whitener, b)
            self.choose_penalties(Z.T * (self.k * w) @ Z + self.R, Z.T * (self.k * w) @ y)
            self.penalty *= stats.hmean(whitener.diagonal() ** -2)  # the innovations' variances

    def choose_penalties(self, gram, moment):
        """A third of REML's pair, among 14 that leave the poorer arm from 3 to 40 df."""
        width = len(gram) // 2
        poorer = min(gram[:40, :40], gram[width:, width:][:40, :40], key=np.trace)
        candidates = [penalty_for(df, poorer, self.roughness) for df in np.geomspace(3, 40, 14)]
        roughness = np.pad(self.roughness, (0, width - 40))

        def matrix(shape, effect):
            between_arms = shape * np.array([[1, 1], [1, 1]]) + effect * np.array(
                [[1, -1], [-1, 1]]
            )
            return np.kron(between_arms / 2, roughness)

        def deviance(pair):
            bread = gram + matrix(*pair)
            fit = moment @ np.linalg.solve(bread, moment)
            return np.linalg.slogdet(bread)[1] - 38 * np.log(pair).sum() - fit

        shape, self.penalty = np.array(min(product(candidates, repeat=2), key=deviance)) / 3
        self.P = matrix(shape, self.penalty)
        self.smoothing_df = effective_df(poorer, self.penalty * self.roughness)

    def estimate(self, s, alpha):
        whitener = self.whitener(s)
        Z, y = self.gee(whitener, self.mixed_coefficients(whitener))
        ZW = Z.T * self.k * self.weights(alpha).prod(axis=0)
        return self.contrast @ np.linalg.solve(ZW @ Z + self.P + self.R, ZW @ y)

    # Inference.

    def adjusted(self, left, right, residuals):
        """CR2 by subject, for the hat matrix `left right'`."""
        return np.concatenate(
            [
                matrix_power(np.eye(len(r)) - left[r] @ right[r].T, -0.5) @ residuals[r]
                for r in self.visits
            ]
        )

    def mixed_residuals(self):
        """The mixed model's own, after CR2."""
        whitener = self.whitener(self.s)
        X, e = whitener @ self.X, whitener @ (self.y - self.X @ self.mixed_coefficients(whitener))
        adjusted = self.adjusted(X @ np.linalg.inv(X.T @ X + self.mixed_penalty), X, e)
        return np.linalg.solve(whitener.toarray(), adjusted)

    def inference(self, cluster):
        """The influence curves, the covariance, the degrees of freedom and the skewness."""
        n, s, alpha, total = self.n, self.s, self.alpha, self.sum_by_subject
        whitener, W = self.whitener(s), self.k * self.weights(alpha).prod(axis=0)
        b = self.mixed_coefficients(whitener)
        X, (Z, y) = whitener @ self.X, self.gee(whitener, b)
        information, bread = X.T @ X + self.mixed_penalty, Z.T * W @ Z + self.P + self.R
        beta = np.linalg.solve(bread, Z.T * W @ y)
        r, e = y - Z @ beta, whitener @ self.y - X @ b
        d = n * np.linalg.solve(bread, self.contrast.T)

        # Each innovation's weight in the estimate: directly, and through the slopes.
        K, direct = self.levels.shape[1], Z @ d * W[:, None]
        by_slopes = derivative(lambda v: direct.T @ self.gee(whitener, v)[1], b, step=1)
        indirect = X @ np.linalg.solve(information, by_slopes)
        noise = total @ (direct * r[:, None] + indirect * e[:, None])
        # H is the mixed model's hat matrix, less that of its levels, plus the GEE's.
        inverses = np.linalg.inv(information), -np.linalg.inv(information[:K, :K])
        left = np.hstack([X, X[:, :K], Z]) @ linalg.block_diag(*inverses, np.linalg.inv(bread))
        adjusted = self.adjusted(left, np.hstack([X, X[:, :K], Z * W[:, None]]), r)
        noise += total @ ((direct + indirect) * (adjusted - r)[:, None])

        # Clusters and degrees of freedom take a regression with one row a subject.
        design = by_arm(self.a, sm.add_constant(self.x))
        if self.mmrm:
            design = np.column_stack([design[:, ::2], self.x])
        residual_maker, inflation = np.eye(n) - design @ np.linalg.pinv(design), np.zeros((n, n))
        members = cluster == np.unique(cluster)[:, None]
        for block in (np.ix_(rows, rows) for rows in members):
            inflation[block] = matrix_power(residual_maker[block], -0.5)
        phi = np.sqrt(np.diag(residual_maker))[:, None] * (inflation @ noise)
        weights = np.sign(total @ (direct + indirect)) * np.sqrt(total @ (direct + indirect) ** 2)
        sums = [members * column @ residual_maker for column in (inflation @ weights).T]
        df = [np.square(c).sum() ** 2 / np.square(c @ c.T).sum() for c in sums]
        skew = stats.skew(r) * (weights**3).sum(axis=0) / (weights**2).sum(axis=0) ** 1.5

        phi += self.psi_s @ derivative(lambda v: self.estimate(v, alpha), s)
        if len(alpha):
            phi += self.psi_alpha @ derivative(lambda v: self.estimate(s, v), alpha)
        m = self.covariates_part(b) + [self.regressors(a) @ beta.reshape(2, -1)[a] for a in (0, 1)]
        phi = phi - phi.mean(axis=0) + self.g[:, None] * (m[1] - m[0] - self.params)
        covariance = (members @ phi).T @ (members @ phi) + d.T @ self.P @ d
        return phi, covariance / n**2, np.array(df), skew
