"""The default method's formulas in plain NumPy, in the order and the notation of docs/methods.md.

It is dense and slow, takes real data, and shares no code with the package. A model is a core and a
factor for each mode. A noise is a dict with the keys a, g, m, q, ν, π, w and α.
"""

import math
from collections import Counter, defaultdict
from functools import reduce

import numpy as np

# The model


def full(core, factors):
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


def by_slices(terms):
    """Σ_n terms[n][i_n]."""
    return reduce(np.add.outer, terms)


def step_of_g(L, noise):
    """Each step is an octave of L² / m², from 2⁻¹⁶ to 2¹²."""
    octave = np.floor(np.log2(L**2 / np.exp(by_slices(noise["m"])) + 1e-300))
    return np.clip(octave + 16, 0, 27).astype(int)


def variance(L, noise):
    return np.exp(by_slices(noise["a"]) + noise["g"][step_of_g(L, noise)])


def floored(v, noise):
    return np.maximum(v, noise["q"] ** 2 / (2 * np.pi))


def student(u2, scale2, ν):
    peak = math.exp(math.lgamma((ν + 1) / 2) - math.lgamma(ν / 2)) / np.sqrt(ν * np.pi * scale2)
    return peak * (1 + u2 / (ν * scale2)) ** (-(ν + 1) / 2)


def c(ν):
    return 1 / (1 + 1.75 / ν)


def noise_density(z2, noise):
    return student(z2, c(noise["ν"]), noise["ν"])


def gross_density(u2, noise):
    return student(u2, noise["w"] ** 2 / noise["α"], noise["α"])


def odds_on_gross(z2, noise):
    """Both laws as densities of z. `b` is the grid's step in deviations of a typical entry."""
    half = noise["b"] * z2 / 6
    root = np.sqrt(half**2 + z2)
    u, du_dz = half + root, (half + root) / np.sqrt(z2) * (1 + half / root)
    gross = noise["π"] * gross_density(u**2, noise) * du_dz
    with np.errstate(divide="ignore", over="ignore"):
        return gross / ((1 - noise["π"]) * noise_density(z2, noise))


def binned(z2):
    """The middle of its bin, of which there are four to an octave from 2⁻⁸."""
    octave = 2.0 ** np.floor(np.log2(z2 := np.maximum(z2, 2.0**-8)))
    return octave * (np.floor(4 * z2 / octave) + 0.5) / 4


def cut(noise, odds):
    """The least z² at which a gross error has these odds."""
    middles = np.unique(binned(np.geomspace(2.0**-8, 2.0**40, 2000)))
    return middles[odds_on_gross(middles, noise) > odds][0]


# The E step


def e_step(T, L, noise, s=0.0, earlier_weights=0.0, rounded=binned):
    """Return the weights, and each entry's terms in the sums for the variances."""
    v, ν = variance(L, noise), noise["ν"]
    kept = np.maximum(1 - earlier_weights * s, 1 / 50)  # 1 − h
    r, s = np.nan_to_num(T - L) / kept, s / kept
    z2 = rounded(r**2 / (floored(v, noise) + s + noise["q"] * abs(r) / 3) + 1e-300)
    ω = ~np.isnan(T) / (1 + odds_on_gross(z2, noise)) * (ν + 1) / (ν * c(ν) + z2)
    r2, share = np.maximum(r**2, noise["q"] ** 2 / 50), ω * v / (v + s)
    zero = (T == 0) & (v > np.maximum((3 * noise["q"]) ** 2, 50 * r2))
    return ω / floored(v, noise), (share * r2 / (v + s), share * ~zero, share * zero), zero


# The M step for the variances


def fay_herriot(logs, energy, count, x, limits):
    """Return the groups' new log variances, and the nats to state them."""
    energy, count = energy + 1e-9, count + 1e-9
    n = np.maximum(count, energy)
    y = logs + np.clip(np.log(energy / count), *limits) + 1 / (n + 1)
    D, A = 3 / n * (1 + 1 / n), 0.0
    for _ in range(3):
        p = 1 / (D + A)
        centred = x - np.average(x, weights=p)
        line = np.average(y, weights=p) + centred * (p @ (centred * y)) / (p @ centred**2 + 1)
        A = max(np.average((y - line) ** 2 - D, weights=p**2), 0)
    kept = A / (A + D)
    nats = np.sum(np.log1p(A / D) + kept * (y - line) ** 2 / (A + D)) / 2
    return line + kept * (y - line), nats


def refitted_variances(T, L, noise, terms, zero):
    """Return the new a and g, and the nats to state them."""
    (energy, count, zeros), step = terms, step_of_g(L, noise)
    usual_step = np.quantile(step[~np.isnan(T) & ~zero], 0.5, method="inverted_cdf")
    unexplained = zeros[step >= usual_step].sum() / max(zeros.sum(), 1e-300)
    κ = min(energy.sum() / (count + unexplained * zeros).sum(), math.e**2)
    for_slices = energy / κ + (1 - unexplained) * zeros, count + zeros
    for_g = energy / κ, count + unexplained * zeros

    a, nats, quietest = [], 0.0, math.log(0.02)
    for n, (logs, m) in enumerate(zip(noise["a"], noise["m"], strict=True)):
        sums = (np.moveaxis(term, n, 0).reshape(len(m), -1).sum(1) for term in for_slices)
        logs, cost = fay_herriot(logs, *sums, m, (-np.inf, 2))
        a.append(np.maximum(logs, np.minimum(np.median(logs), np.median(logs - m) + m) + quietest))
        nats += cost

    sums = [np.bincount(step.ravel(), term.ravel(), 28) for term in for_g]
    g, cost = fay_herriot(noise["g"], *sums, np.arange(28), (-1, 1))
    g, shares = (noise["g"] + g) / 2, sums[1] / sums[1].sum()
    met = g[shares > 1e-6 * shares.max()]
    g = g.clip(max(met.min(), math.log(shares @ np.exp(g)) + quietest), met.max())
    shift = shares @ g + math.log(κ / c(noise["ν"]))
    return [logs + shift / len(a) for logs in a], g - shares @ g, nats + cost


# The M step for L


def solved_block(T, core, factors, weights, noise, mode):
    """Solve for one factor, or with no mode for the core.

    Return the model, the block's share of the variance s, and the nats to state the block.
    """
    if mode is None:
        rows, units = core.reshape(1, -1), np.ones((1, 1))
        basis, unfolded = reduce(np.kron, factors), lambda X: X.reshape(1, -1)
    else:
        rows, units = factors[mode], np.exp(noise["a"][mode] / 2)[:, None]

        def unfolded(X):
            return np.moveaxis(X, mode, 0).reshape(X.shape[mode], -1)

        others = [np.eye(core.shape[n]) if n == mode else U for n, U in enumerate(factors)]
        basis = unfolded(full(core, others)).T
    W, values, (count, width) = unfolded(weights), unfolded(np.nan_to_num(T)), rows.shape
    H = np.einsum("kj,ja,jb->kab", W, basis, basis)
    h = np.einsum("kaa->ka", H)
    curvature = np.mean(h * units**2, 0)

    def prior(rows):
        μ = np.mean(rows / units, 0) * (count > 1)
        return μ * units, (np.mean((rows / units - μ) ** 2, 0) + 1 / curvature) * units**2

    μ, σ2 = prior(rows)
    covariances = np.linalg.inv(H + np.eye(width) / σ2[:, :, None])
    rows = np.einsum("kab,kb->ka", covariances, (W * values) @ basis + μ / σ2)

    μ, σ2 = prior(rows)
    nats = np.sum(np.log1p(σ2 * h) + (rows - μ) ** 2 / σ2, 0) / 2
    nats += np.log1p(count * (μ[0] / units[0]) ** 2 * curvature) / 2
    s = np.einsum("ja,kab,jb->kj", basis, covariances, basis)
    if mode is None:
        return rows.reshape(core.shape), factors, s.reshape(T.shape), nats.sum()
    s = np.moveaxis(s.reshape(count, *np.delete(T.shape, mode)), 0, mode) * (1 - width / count)
    nats *= 1 - np.arange(1, width + 1) / count
    return core, [rows if n == mode else U for n, U in enumerate(factors)], s, nats.sum()


def sweep(T, core, factors, weights, noise):
    """Solve for the core and then for each factor. Return the model and the nats to state it."""
    total = 0.0
    for mode in None, *range(T.ndim):
        core, factors, _, nats = solved_block(T, core, factors, weights, noise, mode)
        total += nats
    return core, factors, total


# Outliers


def with_stuck_runs(T, z2, limit):
    """z² beyond the limit, and each stretch of one value where Σ (min(z², limit) − 4) is."""
    flags = z2 > limit
    for mode in range(T.ndim):
        values, squares, out = (np.moveaxis(X, mode, -1) for X in (T, z2, flags))
        for fibre in np.ndindex(values.shape[:-1]):
            start = total = 0
            for t, value in enumerate(values[fibre]):
                if total <= 0 or value != values[fibre][t - 1]:
                    start, total = t, 0
                total += np.nan_to_num(min(squares[fibre][t], limit)) - 4
                if total > limit and squares[fibre][t] > 4:
                    out[fibre][start : t + 1] = True
    return flags


def outliers(T, L, noise, s):
    v, r, q = floored(variance(L, noise), noise), T - L, noise["q"]
    drop = np.where((T >= 0) & (T < L), np.maximum(v, q * L) - q * abs(r) / 3, np.inf)
    z2 = r**2 / np.minimum(v + q * abs(r) / 3, drop) / (1 + s / v)
    return with_stuck_runs(T, z2, cut(noise, 3))


# The score


def adaptive_length(counters, symbols):
    """The entropy of each context's symbols, and the cost of learning their frequencies."""
    nats = 0.0
    for counter in counters.values():
        counts = np.array(list(counter.values()))
        nats += counts @ np.log(counts.sum() / counts) + (symbols - 1) / 2 * np.log1p(counts.sum())
    return nats


def data_length(T, L, noise):
    """The nats to state the data, given the model. It has at most 100 tied errors."""
    v, r, q = floored(variance(L, noise), noise), T - L, noise["q"]
    seen, gross = ~np.isnan(T), with_stuck_runs(T, r**2 / v, cut(noise, 1))
    good = seen & ~gross
    typical, floor = math.exp(sum(map(np.median, noise["a"])) / 2), q / math.sqrt(2 * np.pi)

    largest = math.exp(sum(map(np.max, noise["m"])))
    of_zero = (np.minimum(v, (3 * q) ** 2) if q else 1) * np.maximum(v / largest, 1)
    nats = np.log(np.where(T == 0, of_zero, v)[seen]).sum() / 2
    nats -= np.log(noise_density(r[good] ** 2 / v[good], noise)).sum()

    tied, flags, ways = np.zeros(T.shape, bool), defaultdict(Counter), defaultdict(Counter)
    for i in zip(*np.nonzero(seen), strict=True):
        earlier = [(*i[:n], i[n] - 1, *i[n + 1 :]) if i[n] else None for n in range(T.ndim)]
        damaged = [j for j in earlier if j and gross[j]]
        follows_tied = any(tied[j] for j in damaged)
        flags[(*(j in damaged for j in earlier), follows_tied)][gross[i]] += 1
        if not gross[i]:
            continue
        costs = [-np.log(gross_density(r[i] ** 2 / v[i], noise)), np.inf, np.inf]
        if used := [r[j] for j in damaged if tied[j] or not follows_tied]:
            spread = 1 + 1 / len(used)
            density = noise_density((r[i] - np.mean(used)) ** 2 / (v[i] * spread), noise)
            costs[1] = -np.log(density / np.sqrt(spread) + 1e-300)
        if repeats := any(T[j] == T[i] for j in damaged):
            sharper = np.clip(typical / floor, 1, 4) if q else 4
            costs[2] = -np.log(noise_density(1.0, noise) * sharper)
        tied[i] = repeats or any(abs(r[i] - r[j]) < 3 * np.sqrt(2 * v[i]) for j in damaged)
        nats += min(costs)
        if damaged:
            ways[len(damaged), follows_tied][np.argmin(costs)] += 1
    nats += adaptive_length(flags, 2) + adaptive_length(ways, 3)

    u, ρ = np.where(good, np.clip(r / np.sqrt(v), -3, 3), 0), 0.0
    for mode in range(T.ndim):
        x = np.moveaxis(u, mode, 0)
        ρ = max(ρ, np.sum(x[1:] * x[:-1]) / max(np.sum(x[1:] ** 2), seen.sum() / 10))
    n, innovation = np.sum(good & (T != 0)), max(1 - ρ**2, min(floor / typical, 1) ** 2, 0.002)
    return nats - max(-n * math.log(innovation) - math.log1p(n), 0) / 2
