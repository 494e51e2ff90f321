"""The four parts of a level's variance in docs/method.md, level by level with dense matrices.

This holds the fast code to the formulas. formulas/test_level_variance_truths.py holds their
constants to known truths.
"""

from types import SimpleNamespace

import numpy as np
from level_records import indicators
from scipy import optimize, special, stats


def model_error(sample, model, weight):
    """The delta method: each of the refit's modes of error, with its own sandwich variance."""
    projection, at = model.projection, indicators(sample.levels.code)
    modes, mass = projection.predict(projection.error_modes), projection.weight
    everyone = np.average(modes, axis=0, weights=sample.weight * model.slope)
    gap = (at.T * weight * model.slope) @ (modes - everyone)
    level_mean = at @ ((at.T * mass) / (mass @ at)[:, None])
    within = modes - level_mean @ modes
    hat = (within @ within.T) * mass
    squares = sample.weight**2 * (model.residual**2 + sample.calibration_error**2)
    typical = sample.weight * mass / sample.precision
    typical *= squares.sum() / typical.sum()
    noise = (squares + typical * np.diag(hat + level_mean)) @ within**2 / (mass @ within**2)
    cell, clumping = cell_matrix(sample), 1.0
    if sample.cluster is not None:
        copies = (sample.cluster[:, None] == sample.cluster) * np.sqrt(np.outer(typical, typical))
        clumping = np.diag(within.T @ copies @ within) / (typical @ within**2)
    return SimpleNamespace(
        gap=gap,
        noise=noise,
        clumping=clumping,
        rows=np.diag(hat),
        cells=((cell.T * mass) @ hat * cell.T).sum(axis=1) / (mass @ cell),
    )


def cell_matrix(sample):
    """(n, cells): the rows that a level has in one cluster, or else each row alone."""
    if sample.cluster is None:
        return np.eye(len(sample.outcome))
    pairs = np.c_[sample.cluster, sample.levels.code]
    return indicators(np.unique(pairs, axis=0, return_inverse=True)[1])


def intraclass_correlation(values, at, cell, trace):
    """Henderson's first method, with the model's leverage taken off the degrees of freedom."""
    of_cells, of_levels = (z @ np.linalg.pinv(z) for z in (cell, at))
    between, within = of_cells - of_levels, np.eye(len(values)) - of_cells
    noise = values @ within @ values / (within.trace() - trace.rows.sum() + trace.cells.sum())
    mean_square = values @ between @ values / (between.trace() - trace.cells.sum())
    shared = max(mean_square - noise, 0) * between.trace() / (cell.T @ between @ cell).trace()
    return shared / (shared + noise)


def smyth_prior(own, df, pooled):
    """log s^2 has mean log s0^2 + digamma(v/2) - log(v/2), less the same of v0; and variance
    trigamma(v/2) + trigamma(v0/2). Two imagined levels add a spread of 0.5."""
    most, own, df = np.clip(df.sum(), 1, 200), own[df > 0.5], df[df > 0.5]
    if (k := len(df)) < 2:
        return pooled, min(most, 4)

    def bias(df):
        return special.digamma(df / 2) - np.log(df / 2)

    def chance(df):
        return special.polygamma(1, df / 2)

    logs, weight = np.log(own.clip(pooled / 1000)) - bias(df), 1 / (chance(df) + 0.2)
    centre = weight @ logs / weight.sum()
    excess = weight**2 @ (k / (k - 1) * (logs - centre) ** 2 - chance(df)) / (weight @ weight)
    excess = np.average([excess, 0.5], weights=[k, 2])
    if excess <= chance(most):
        return pooled, most
    prior_df = 1.02
    if excess < chance(prior_df):
        prior_df = optimize.brentq(lambda df: chance(df) - excess, 1, most)
    return np.exp(centre + bias(prior_df)), prior_df


def winsorised_skew(errors, units):
    """The third moment over the second, without errors rarer than 1 in 100, or in 3 levels."""
    place = int(len(errors) * (1 - 1 / max(3 * units, 100)))
    limit = np.sort(np.abs(errors))[place]
    errors = errors.clip(-limit, limit)
    return np.mean(errors**3) / np.mean(errors**2)


def sandwich(sample, weight, residual, trace, slopes_df):
    """Bell and McCaffrey's variance of each weighted mean, moderated as by Smyth."""
    at, cell = indicators(sample.levels.code), cell_matrix(sample)
    k, size = at.shape[1], np.sqrt(np.mean(sample.precision) / sample.precision + 0 * weight)
    centred, rho = residual - at @ ((weight * residual) @ at), 0.0
    if sample.cluster is not None:
        rho = intraclass_correlation(centred / size, at, cell, trace)
    own, df, kept, unit, cubes, design = np.zeros((6, k))
    errors, lone = [], []
    for a, rows in enumerate(at.T > 0):
        w, its = weight[rows], cell[rows].any(axis=0)
        z, eye = cell[rows][:, its], np.eye(len(w))
        omega = np.outer(size[rows], size[rows]) * ((1 - rho) * eye + rho * z @ z.T)
        summing = z.T * w
        each, sign = np.diag(summing @ omega @ summing.T), np.sign(w @ z)
        unit[a], cubes[a] = w @ omega @ w, sign @ each**1.5
        design[a] = unit[a] / (w**2 @ np.diag(omega))
        if its.sum() == 1:
            lone.append(a)
            continue
        centring = summing @ (eye - w)
        expected, total = np.diag(centring @ omega @ centring.T), centring @ residual[rows]
        fitted = trace.cells[its] / (1 - sample.weight[rows] @ z / sample.weight[rows].sum())
        left = 1 - expected @ fitted / max(expected.sum(), 1e-300) - slopes_df[a] / (len(each) - 1)
        if left > 0.05 and expected.sum() > 1e-15:
            kept[a], own[a] = left, total @ total / (left * expected.sum())
            df[a] = left * (each.sum() ** 2 / (each @ each) - 1)
            errors += list((sign * total)[sign != 0] / np.sqrt(left * expected[sign != 0]))
    pooled, errors = np.average(own, weights=df), np.array(errors)
    prior, prior_df = smyth_prior(own, df, pooled)
    pooled_df, totals = df.sum(), None
    if sample.cluster is not None and cell.shape[1] > sample.cluster.max() + 1:
        cluster = indicators(sample.cluster)
        totals, cells = (at.T * weight * centred) @ cluster, (at.T @ cluster > 0).sum(axis=0)
        pooled_df = min(pooled_df, cells.sum() ** 2 / (cells @ cells) - 1)
    skew = np.array([winsorised_skew(errors, each + 1) for each in df])
    return SimpleNamespace(
        variance=(df * own + prior_df * prior) / (df + prior_df) * unit,
        own=np.where(kept > 0, own, pooled) * unit,
        typical=pooled * unit,
        df=np.minimum(df + prior_df, pooled_df),
        own_df=df,
        pooled_df=pooled_df,
        skew=(df / (df + prior_df) - 1 / 3) * skew * cubes / unit,
        kept=kept,
        design_effect=design,
        correlation=rho,
        pooled=pooled,
        totals=totals,
        lone=lone,
        unit=unit,
        errors=np.abs(errors),
    )


def pairing(totals, contrast):
    """The sandwich of each contrast over the one that ignores shared clusters, moderated."""
    if totals is None:
        return np.ones(len(contrast))
    used, squares = np.abs(contrast).sum(axis=1) > 1e-12, (totals**2).sum(axis=1)
    ratio, df = np.ones(len(used)), np.zeros(len(used))
    for a in np.flatnonzero(used):
        ratio[a] = np.sum((contrast[a] @ totals) ** 2) / (contrast[a] ** 2 @ squares)
        df[a] = squares[a] ** 2 / np.sum(totals[a] ** 4) - 1 if squares[a] else 0
    prior_df = 4 * (1 - df / df.sum())
    return (df * ratio + prior_df * np.average(ratio, weights=df)) / (df + prior_df)


def level_noise(sample, influence):
    """Parts 1 to 3: a level's variance is scale (sandwich + extra), and the loadings are shared."""
    share, weight = sample.shares, influence.weight
    k, trace = len(share), model_error(sample, influence.model, weight)
    residual = (1 - influence.propensity) * influence.residual
    noise = sandwich(sample, weight, residual, trace, influence.slopes_df + np.zeros(k))
    clumped = 1 + noise.correlation * (trace.clumping - 1)
    noise.loadings, noise.scale = trace.gap * np.sqrt(trace.noise * clumped), np.ones(k)
    noise.extra = influence.imbalance + influence.others * (share @ noise.design_effect)
    at = indicators(sample.levels.code)
    hidden = np.mean(np.square(sample.calibration_error)) * (sample.weight**2 @ at)
    noise.extra += hidden / (sample.weight @ at) ** 2 + sample.imputation_variance
    noise.paired, noise.trace, noise.residual = noise.totals, trace, residual
    if not influence.direct:
        noise.scale = influence.kept * pairing(noise.totals, np.eye(k) - share)
        noise.loadings, noise.paired = np.zeros((k, 0)), None
    noise.whole = noise.scale * (noise.variance + noise.extra)
    return noise


def median_contrast(estimate, variance, loadings, share, median):
    """Each level against the others, in proportion to share times density at the median."""
    k, spread = len(share), np.sqrt(variance + ((loadings - share @ loadings) ** 2).sum(axis=1))
    pull = share * stats.norm.pdf(median, estimate, spread)
    others = (1 - np.eye(k)) * (pull / pull.sum() + 0.001 / k)
    return np.eye(k) - others / others.sum(axis=1, keepdims=True)


def contrast_parts(contrast, variance, noise):
    """What multiplies a level's own variance in its contrast, and what is added to it."""
    paired, own = pairing(noise.paired, contrast), np.diag(contrast) ** 2
    others = (contrast**2 - np.diag(own)) @ variance
    return paired * own, paired * others + ((contrast @ noise.loadings) ** 2).sum(axis=1)


def check_inversion(p_value, low, high, least, most, alpha=0.05):
    """The test accepts just inside each end, and rejects just outside unless the scale ends."""
    step = 1e-5 * (high - low)  # the ends are found by bisection, to seven digits
    assert (p_value(low + step) > alpha).all() and (p_value(high - step) > alpha).all()
    for end in (low - step, high + step):
        inside = (least < end) & (end < most)
        assert inside.any()
        assert (p_value(np.where(inside, end, (low + high) / 2))[inside] < alpha).all()
