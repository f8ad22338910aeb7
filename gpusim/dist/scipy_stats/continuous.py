"""These are SciPy's continuous families, by its names, with the shapes in its order."""

import math

import numpy as np
from scipy import special
from scipy.special import betaln, gammaln, log_ndtr, xlog1py, xlogy

from ...compiler import (
    LOG_ROOT_TWO_PI,
    Chance,
    expm1_over,
    log1p_over,
    log_complement,
    log_student_cdf,
)
from ..elementary import cauchy_quantile, log1p_square
from ..special_functions import log_laplace_cdf
from .continuous_parts import (
    LOG_2,
    LOG_PI,
    asymmetric_laplace_tail,
    exponential_normal_tail,
    generalized_gamma_log_tail,
    generalized_normal_log_tail,
    inverse_gaussian_log_tail,
    log_beta_prime,
    log_burr12,
    log_exponential_normal,
    log_extreme_value,
    log_gamma,
    log_inverse_gaussian,
    log_normal,
    log_normal_mass,
    log_student,
    power,
    same,
    triangle_density,
    triangle_quantile,
    triangle_tail,
    truncated_log_tail,
    truncated_quantile,
    truncated_tail,
    weibull_moments,
    with_odds,
)
from .formulae import (
    LOGISTIC,
    NORMAL,
    UNIT_INTERVAL,
    WHOLE_LINE,
    StandardForm,
    Tails,
    mirrored,
    of_beta,
    of_exponential,
    of_gamma,
    of_symmetric,
)

_LAPLACE = Tails(
    log_laplace_cdf,
    quantile=lambda p: np.where(p < 0.5, np.log(2 * p), -np.log(2 * (1 - p))),
)
_CAUCHY = Tails(
    tail=lambda z: np.arctan2(1, -z) / math.pi,
    quantile=lambda p: np.where(p < 0.5, 1, -1) * cauchy_quantile(np.where(p < 0.5, p, 1 - p)),
)
_GAMMA = StandardForm(log_gamma, of_gamma(lambda z, a: (a, z)), moments=lambda a: (a, a))
_GUMBEL = StandardForm(
    lambda z: -z - np.exp(-z),
    of_exponential(np.negative, np.negative, rises=False, is_log=True),
    WHOLE_LINE,
)
_WEIBULL = StandardForm(
    lambda z, c: np.log(c) + xlogy(c - 1, z) - power(z, c),
    of_exponential(lambda z, c: c * np.log(z), lambda y, c: np.exp(y / c), is_log=True),
    moments=weibull_moments,
)
_VON_MISES = StandardForm(
    lambda z, kappa: -2 * kappa * np.sin(0.5 * z) ** 2 - np.log(2 * math.pi * special.i0e(kappa)),
    ends=WHOLE_LINE,
    is_valid=lambda kappa: kappa >= 0,
)
_LOG_UNIFORM = StandardForm(
    lambda z, a, b: -np.log(z) - np.log(np.log(b) - np.log(a)),
    Tails(
        tail=lambda z, upper, a, b: np.log(b / z if upper else z / a) / (np.log(b) - np.log(a)),
        quantile=lambda p, upper, a, b: np.exp(
            np.log(b if upper else a) + (-p if upper else p) * (np.log(b) - np.log(a))
        ),
    ),
    ends=lambda a, b: (a, b),
    is_valid=lambda a, b: (a > 0) & (b > a),
)

CONTINUOUS: dict[str, StandardForm] = {
    # Those of the normal
    "norm": StandardForm(log_normal, of_symmetric(NORMAL, same, same), WHOLE_LINE),
    "lognorm": StandardForm(
        lambda z, s: log_normal(np.log(z) * (1 / s)) - np.log(z) - np.log(s),
        of_symmetric(NORMAL, lambda z, s: np.log(z) / s, lambda y, s: np.exp(s * y)),
        is_open=True,
        moments=lambda s: (np.exp(0.5 * s * s), np.exp(s * s) * np.expm1(s * s)),
    ),
    "halfnorm": StandardForm(
        lambda z: log_normal(z) + LOG_2,
        Tails(
            lambda z, upper: (
                np.where(z < 1, np.log1p(-special.erf(z / 2**0.5)), log_ndtr(-z) + LOG_2)
                if upper
                else np.where(
                    z < 1, np.log(special.erf(z / 2**0.5)), np.log1p(-2 * special.ndtr(-z))
                )
            ),
            lambda z, upper: 2 * special.ndtr(-z) if upper else special.erf(z / 2**0.5),
            lambda p, upper: 2**0.5 * (special.erfcinv(p) if upper else special.erfinv(p)),
        ),
    ),
    "truncnorm": StandardForm(
        lambda z, a, b: log_normal(z) - log_normal_mass(a, b),
        Tails(truncated_log_tail, truncated_tail, truncated_quantile),
        ends=lambda a, b: (a, b),
        is_valid=lambda a, b: a < b,
    ),
    "skewnorm": StandardForm(
        lambda z, a: log_normal(z) + LOG_2 + log_ndtr(np.where(np.isinf(z), 0, a * z)),
        ends=WHOLE_LINE,
        is_valid=np.isfinite,
    ),
    "exponnorm": StandardForm(
        log_exponential_normal, Tails(tail=exponential_normal_tail), WHOLE_LINE
    ),
    "johnsonsu": StandardForm(
        lambda z, a, b: np.log(b) - 0.5 * log1p_square(z) + log_normal(a + b * np.arcsinh(z)),
        of_symmetric(
            NORMAL, lambda z, a, b: a + b * np.arcsinh(z), lambda y, a, b: np.sinh((y - a) / b)
        ),
        WHOLE_LINE,
        is_valid=lambda a, b: (b > 0) & ~np.isnan(a),
    ),
    "fatiguelife": StandardForm(
        lambda z, c: (
            log_normal((z - 1) / (c * np.sqrt(z))) + np.log((z + 1) / (2 * c)) - 1.5 * np.log(z)
        ),
        of_symmetric(
            NORMAL,
            lambda z, c: (z - 1) / (c * np.sqrt(z)),
            lambda y, c: np.exp(2 * np.arcsinh(0.5 * c * y)),
        ),
        is_open=True,
    ),
    "invgauss": StandardForm(
        log_inverse_gaussian,
        Tails(inverse_gaussian_log_tail),
        is_open=True,
        moments=lambda mu: (mu, mu**3),
    ),
    "wald": StandardForm(
        lambda z: log_inverse_gaussian(z, np.ones(())),
        Tails(lambda z, upper: inverse_gaussian_log_tail(z, upper, np.ones(()))),
        is_open=True,
    ),
    # Those of the exponential
    "expon": StandardForm(np.negative, of_exponential(same, same)),
    "weibull_min": _WEIBULL,
    "weibull_max": mirrored(_WEIBULL),
    "gumbel_r": _GUMBEL,
    "gumbel_l": mirrored(_GUMBEL),
    "invweibull": StandardForm(
        lambda z, c: np.log(c) - (c + 1) * np.log(z) - power(z, -c),
        of_exponential(
            lambda z, c: -c * np.log(z), lambda y, c: np.exp(-y / c), rises=False, is_log=True
        ),
        is_open=True,
    ),
    "genextreme": StandardForm(
        log_extreme_value,
        of_exponential(
            lambda z, c: -log1p_over(z, -c),
            lambda y, c: -expm1_over(y, c),
            rises=False,
            is_log=True,
        ),
        ends=lambda c: (np.where(c < 0, 1 / c, -np.inf), np.where(c > 0, 1 / c, np.inf)),
        is_valid=np.isfinite,
    ),
    "genpareto": StandardForm(
        lambda z, c: np.where((c == -1) & (z == 1), 0, -(c + 1) * log1p_over(z, c)),
        of_exponential(log1p_over, expm1_over),
        ends=lambda c: (0.0, np.where(c < 0, -1 / c, np.inf)),
        is_valid=np.isfinite,
    ),
    "rayleigh": StandardForm(
        lambda z: np.log(z) - 0.5 * z * z,
        of_exponential(lambda z: 0.5 * z * z, lambda y: np.sqrt(2 * y)),
        is_open=True,
    ),
    "pareto": StandardForm(
        lambda z, b: np.log(b) - (b + 1) * np.log(z),
        of_exponential(lambda z, b: b * np.log(z), lambda y, b: np.exp(y / b)),
        (1.0, math.inf),
    ),
    "lomax": StandardForm(
        lambda z, c: np.log(c) - (c + 1) * np.log1p(z),
        of_exponential(lambda z, c: c * np.log1p(z), lambda y, c: np.expm1(y / c)),
    ),
    "gompertz": StandardForm(
        lambda z, c: np.log(c) + z - c * np.expm1(z),
        of_exponential(lambda z, c: c * np.expm1(z), lambda y, c: np.log1p(y / c)),
    ),
    "burr12": StandardForm(
        log_burr12,
        of_exponential(
            lambda z, c, d: d * np.logaddexp(0, c * np.log(z)),
            lambda y, c, d: power(np.expm1(y / d), 1 / c),
        ),
    ),
    "exponweib": StandardForm(
        lambda z, a, c: (
            np.log(a) + xlogy(a - 1, -np.expm1(-power(z, c))) + _WEIBULL.log_density(z, c)
        ),
        of_exponential(
            lambda z, a, c: -a * log_complement(-power(z, c)),
            lambda y, a, c: power(-log_complement(-y / a), 1 / c),
            rises=False,
        ),
    ),
    "powerlaw": StandardForm(
        lambda z, a: np.where((z == 0) & (a < 1), -np.inf, np.log(a) + xlogy(a - 1, z)),
        of_exponential(lambda z, a: -a * np.log(z), lambda y, a: np.exp(-y / a), rises=False),
        UNIT_INTERVAL,
    ),
    "truncexpon": StandardForm(
        lambda z, b: -z - log_complement(-b),
        Tails(
            tail=lambda z, upper, b: (
                (np.exp(-z) * np.expm1(z - b) if upper else np.expm1(-z)) / np.expm1(-b)
            ),
            quantile=lambda p, upper, b: (
                -np.log(np.exp(-b) - p * np.expm1(-b)) if upper else -np.log1p(p * np.expm1(-b))
            ),
        ),
        ends=lambda b: (0.0, b),
    ),
    # Those of the gamma
    "gamma": _GAMMA,
    "erlang": _GAMMA,
    "invgamma": StandardForm(
        lambda z, a: -(a + 1) * np.log(z) - gammaln(a) - 1 / z,
        of_gamma(lambda z, a: (a, 1 / z), rises=False),
        is_open=True,
    ),
    "chi2": StandardForm(
        lambda z, df: log_gamma(0.5 * z, 0.5 * df) - LOG_2,
        of_gamma(lambda z, df: (0.5 * df, 0.5 * z)),
        moments=lambda df: (df, 2 * df),
    ),
    "chi": StandardForm(
        lambda z, df: (1 - 0.5 * df) * LOG_2 - gammaln(0.5 * df) + xlogy(df - 1, z) - 0.5 * z * z,
        of_gamma(lambda z, df: (0.5 * df, 0.5 * z * z)),
    ),
    "maxwell": StandardForm(
        lambda z: log_normal(z) + LOG_2 + 2 * np.log(z), of_gamma(lambda z: (1.5, 0.5 * z * z))
    ),
    "nakagami": StandardForm(
        lambda z, nu: LOG_2 + nu * np.log(nu) - gammaln(nu) + xlogy(2 * nu - 1, z) - nu * z * z,
        of_gamma(lambda z, nu: (nu, nu * z * z)),
    ),
    "gengamma": StandardForm(
        lambda z, a, c: np.where(
            (z == 0) & (c < 0),
            -np.inf,
            np.log(abs(c)) + xlogy(c * a - 1, z) - power(z, c) - gammaln(a),
        ),
        Tails(generalized_gamma_log_tail),
        is_valid=lambda a, c: (a > 0) & (c != 0),
    ),
    "gennorm": StandardForm(
        lambda z, beta: np.log(0.5 * beta) - gammaln(1 / beta) - abs(z) ** beta,
        Tails(generalized_normal_log_tail),
        WHOLE_LINE,
    ),
    "levy": StandardForm(
        lambda z: -LOG_ROOT_TWO_PI - 1.5 * np.log(z) - 0.5 / z,
        of_gamma(lambda z: (0.5, 0.5 / z), rises=False),
        is_open=True,
    ),
    # Those of the beta
    "beta": StandardForm(
        lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b),
        of_beta(lambda z, a, b: (a, b, Chance.of(z))),
        UNIT_INTERVAL,
        moments=lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
    ),
    "betaprime": StandardForm(
        log_beta_prime, of_beta(lambda z, a, b: (a, b, with_odds(z))), is_open=True
    ),
    "f": StandardForm(
        lambda z, n, m: log_beta_prime(z * (n / m), 0.5 * n, 0.5 * m) + np.log(n / m),
        of_beta(lambda z, n, m: (0.5 * n, 0.5 * m, with_odds(z * (n / m)))),
    ),
    "t": StandardForm(
        log_student,
        Tails(lambda z, upper, df: log_student_cdf(df, -z if upper else z)),
        WHOLE_LINE,
    ),
    # Others
    "uniform": StandardForm(
        lambda z: np.where(np.isnan(z), z, 0),
        Tails(
            tail=lambda z, upper: 1 - z if upper else z,
            quantile=lambda p, upper: 1 - p if upper else p,
        ),
        UNIT_INTERVAL,
    ),
    "loguniform": _LOG_UNIFORM,
    "reciprocal": _LOG_UNIFORM,
    "triang": StandardForm(
        lambda z, c: np.log(triangle_density(z, c)),
        Tails(tail=triangle_tail, quantile=triangle_quantile),
        UNIT_INTERVAL,
        is_valid=lambda c: (c >= 0) & (c <= 1),
        moments=lambda c: ((c + 1) / 3, (1 - c + c * c) / 18),
    ),
    "laplace": StandardForm(
        lambda z: -abs(z) - LOG_2, of_symmetric(_LAPLACE, same, same), WHOLE_LINE
    ),
    "laplace_asymmetric": StandardForm(
        lambda z, kappa: z * np.where(z >= 0, -kappa, 1 / kappa) - np.log(kappa + 1 / kappa),
        Tails(tail=asymmetric_laplace_tail),
        WHOLE_LINE,
    ),
    "logistic": StandardForm(
        lambda z: -abs(z) - 2 * np.log1p(np.exp(-abs(z))),
        of_symmetric(LOGISTIC, same, same),
        WHOLE_LINE,
    ),
    "fisk": StandardForm(
        lambda z, c: log_burr12(z, c, 1.0),
        of_symmetric(LOGISTIC, lambda z, c: c * np.log(z), lambda y, c: np.exp(y / c)),
    ),
    "cauchy": StandardForm(
        lambda z: -log1p_square(z) - LOG_PI, of_symmetric(_CAUCHY, same, same), WHOLE_LINE
    ),
    "halfcauchy": StandardForm(
        lambda z: -log1p_square(z) + (LOG_2 - LOG_PI),
        Tails(
            tail=lambda z, upper: np.arctan(1 / z if upper else z) * (2 / math.pi),
            quantile=lambda p, upper: np.tan(0.5 * math.pi * p) ** (-1 if upper else 1),
        ),
    ),
    "rice": StandardForm(
        lambda z, b: np.log(z) - 0.5 * (z - b) ** 2 + np.log(special.i0e(z * b)),
        is_valid=lambda b: b >= 0,
    ),
    "vonmises": _VON_MISES,
    "vonmises_line": _VON_MISES._replace(ends=(-math.pi, math.pi)),
}
