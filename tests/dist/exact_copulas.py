"""These are the copulas' textbook formulae, in as many digits as mpmath is set to."""

import mpmath as mp


def generator(family, theta):
    """Return the generator and its inverse."""
    theta = mp.mpf(theta)
    if family == "Clayton":
        return lambda t: max(1 + theta * t, 0) ** (-1 / theta), lambda u: (u**-theta - 1) / theta
    if family == "Gumbel":
        return lambda t: mp.exp(-(t ** (1 / theta))), lambda u: (-mp.log(u)) ** theta
    return (
        lambda t: -mp.log1p(mp.expm1(-theta) * mp.exp(-t)) / theta,
        lambda u: -mp.log(mp.expm1(-theta * u) / mp.expm1(-theta)),
    )


def cdf(family, theta, u):
    psi, inverse = generator(family, theta)
    return psi(sum(inverse(mp.mpf(each)) for each in u))


def mixed_difference(family, theta, u, count):
    """Return the cdf's derivative by each of its first `count` arguments, by finite differences."""
    psi, inverse = generator(family, theta)
    sums, volume = [(1, sum(inverse(each) for each in u[count:]))], 1
    for each in u[:count]:
        step = min(each, 1 - each) * mp.mpf(10) ** -20
        ends = [(1, inverse(each + step)), (-1, inverse(each - step))]
        sums = [(sign * side, total + t) for sign, total in sums for side, t in ends]
        volume *= 2 * step
    return sum(sign * psi(total) for sign, total in sums) / volume


def conditional_cdf(family, theta, u):
    """Return the cdf of the last of `u`, given the others."""
    given = len(u) - 1
    return mixed_difference(family, theta, u, given) / mixed_difference(
        family, theta, u[:-1], given
    )


def uniform_of(score):
    with mp.workdps(30):
        tail = mp.ncdf(-abs(mp.mpf(float(score))))
    return tail if score < 0 else 1 - tail


def score_of(u):
    tail = min(u, 1 - u)
    with mp.workdps(30):
        log_tail = mp.log(tail)
        size = mp.findroot(lambda z: mp.log(mp.ncdf(-z)) - log_tail, mp.sqrt(-2 * log_tail))
    return float(-size if u < 0.5 else size)


def student_tail(df, t):
    df = mp.mpf(df)
    return mp.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2


def student_at(df, score):
    """Return Student's t at the quantile of a normal score other than zero."""
    df, log_tail = mp.mpf(df), mp.log(mp.ncdf(-abs(score)))
    start = mp.log(df * mp.expm1(score**2 / df)) / 2
    log_size = mp.findroot(lambda y: mp.log(student_tail(df, mp.exp(y))) - log_tail, start)
    return mp.sign(score) * mp.exp(log_size)


def log_student_density(df, correlation, t):
    df, matrix, t = mp.mpf(df), mp.matrix(correlation), mp.matrix(t)
    size, form = len(t), (t.T * matrix**-1 * t)[0]
    constant = mp.loggamma((df + size) / 2) - mp.loggamma(df / 2) - size * mp.log(df * mp.pi) / 2
    return constant - mp.log(mp.det(matrix)) / 2 - (df + size) / 2 * mp.log1p(form / df)
