"""Every atom and constraint type of CVXPY that a convex model can hold, as ways to draw one.

An entry takes a `Draw` (random_models.py), which supplies arguments, and returns a `Term`. Whether
the arguments' curvatures suit the atom is left to CVXPY: a draw that is not DCP is drawn again.
"""

import cvxpy as cp
import numpy as np
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from cvxpy.transforms.scalarize import weighted_sum


def lift(function, *terms, **options):
    """`function` applied in each of the terms' versions."""
    return [function(*arguments, **options) for arguments in zip(*terms, strict=True)]


def on(function, *kinds, **choices):
    """An atom of arguments of these kinds, with one of each option's choices."""

    def draw(d):
        options = {name: d.pick(values) for name, values in choices.items()}
        return lift(function, *(kind(d) for kind in kinds), **options)

    return draw


def anything(d):
    return d.term()


def shaped(*shape):
    return lambda d: d.term(shape)


def positive(*shape):
    return lambda d: d.positive(d.term(shape))


def affine(*shape):
    return lambda d: d.affine(shape)


def data(*shape, **attributes):
    return lambda d: d.data(shape, **attributes)


def symmetric(size):
    return lambda d: lift(lambda m: (m + m.T) / 2, d.affine((size, size)))


def definite(size):
    return lambda d: d.definite(symmetric(size)(d))


def hermitian(size):
    return lambda d: lift(cp.hermitian_wrap, definite(size)(d))


def with_data(function, **attributes):
    """An elementwise atom of a term and data that are of its shape, or broadcast to it."""

    def draw(d):
        term = d.term()
        shape = term[0].shape
        pair = [term, d.data(d.pick([shape, shape, shape[1:], ()]), **attributes)]
        return lift(function, *pair)

    return draw


def of_two(function):
    def draw(d):
        first = d.term()
        return lift(function, first, d.term(d.pick([first[0].shape, ()])))

    return draw


def perspective(d):
    inner = d.pick(
        [
            lambda x, c: cp.square(x[0] - c),
            lambda x, c: cp.sum_squares(x - c),
            lambda x, c: cp.sum(cp.square(x - c)),
            lambda x, c: cp.sum(cp.exp(x - c)),
            lambda x, c: cp.norm1(x - c) + c,
            lambda x, c: -cp.log_sum_exp(c * x),
            lambda x, c: cp.sum(cp.huber(x - c)),
        ]
    )
    x, scale = d.variable((2,), {}), d.variable((), {"nonneg": True})
    d.constraints += [lift(lambda s: s >= 0.2, scale)]
    return lift(lambda x, c, s: cp.perspective(inner(x, c), s), x, d.data(()), scale)


def support_function(d):
    body = d.pick(
        [
            lambda y: [cp.norm(y) <= 2],
            lambda y: [y >= -1, y <= np.array([1, 2, 0])],
            lambda y: [cp.sum(cp.exp(y)) <= 5, y >= -2],
            lambda y: [cp.bmat([[y[0], y[1]], [y[1], y[2]]]) >> 0, y[0] + y[2] <= 1],
        ]
    )

    def support(direction):
        y = cp.Variable(3)
        return cp.suppfunc(y, body(y))(direction)

    return lift(support, d.affine((3,)))


def partial_optimum(d):
    sense, sign = d.pick([(cp.Minimize, 1), (cp.Maximize, -1)])

    def optimum(x, c):
        y = cp.Variable(2, nonneg=True)
        inner = cp.Problem(sense(sign * (cp.norm1(y - x) + cp.sum(y) / 2)), [y >= c])
        return partial_optimize(inner, opt_vars=[y], solver="CLARABEL")

    return lift(optimum, d.affine((2,)), d.data((2,)))


def with_indicator(d):
    inside = d.constraint()
    return lift(lambda term, rule: term + indicator([rule]), d.term(()), inside)


def complex_number(d):
    return lift(lambda a, b: a + 1j * b, d.affine((2,)), d.affine((2,)))


def complex_variable(d):
    return d.variable((2, 2), {d.pick(["complex", "imag", "hermitian"]): True})


def normalised(weights):
    return weights / cp.sum(weights)


AXES = {"axis": [None, 0, 1], "keepdims": [False, True]}
EXACT = [True, False]
ORDERS = ["C", "F"]
MATRIX, VECTOR, CUBE = shaped(2, 3), shaped(3), shaped(2, 2, 3)

AFFINE = {
    "add": of_two(lambda a, b: a + b),
    "subtract": of_two(lambda a, b: a - b),
    "add data": with_data(lambda a, c: a + c),
    "negate": on(lambda a: -a, anything),
    "scale": on(lambda a, by: by * a, anything, by=[0.9, 2, 0.5, -1.5, 0]),
    "multiply": with_data(cp.multiply),
    "multiply by sign": with_data(lambda a, c: cp.multiply(c, a), nonneg=True),
    "divide": with_data(lambda a, c: a / c, pos=True),
    "matmul": on(cp.matmul, data(2, 3), VECTOR),
    "matmul by sign": on(cp.matmul, data(3, 2, nonneg=True), MATRIX),
    "matmul on the right": on(cp.matmul, MATRIX, data(3, 2)),
    "matmul in batches": on(cp.matmul, data(2, 2), CUBE),
    "index": on(lambda a, key: a[key], MATRIX, key=[0, (1, 2), np.s_[:, ::-1], np.s_[:1, 1:]]),
    "special_index": on(
        lambda a, key: a[key], MATRIX, key=[([0, 1], [2, 2]), np.eye(2, 3) > 0, np.s_[:, [2, 0]]]
    ),
    "empty": on(lambda a: cp.sum(a[:0]) + a, VECTOR),
    "bmat": on(lambda a, b: cp.bmat([[a], [b]]), MATRIX, MATRIX),
    "broadcast_to": on(cp.broadcast_to, VECTOR, shape=[(2, 3), (2, 1, 3)]),
    "concatenate": on(lambda a, b, axis: cp.concatenate([a, b], axis), MATRIX, MATRIX, axis=[0, 1]),
    "conj": on(lambda z: cp.imag(cp.conj(z)), complex_number),
    "conv": on(cp.conv, data(2), VECTOR),
    "convolve": on(cp.convolve, data(2), VECTOR),
    "cumsum": on(cp.cumsum, MATRIX, axis=[0, 1]),
    "deep_flatten": on(lambda a, b: cp.deep_flatten([a, [b]]), MATRIX, VECTOR),
    "diag": on(cp.diag, VECTOR, k=[0, 1, -1]),
    "diag of a matrix": on(cp.diag, shaped(3, 3), k=[0, 1, -1]),
    "diff": on(cp.diff, MATRIX, axis=[0, 1]),
    "einsum": on(lambda c, a: cp.einsum("ij,kj->ik", c, a), data(2, 3), MATRIX),
    "hermitian_wrap": on(cp.hermitian_wrap, symmetric(2)),
    "hstack": on(lambda a, c: cp.hstack([a, c]), MATRIX, data(2, 2)),
    "imag": on(cp.imag, complex_variable),
    "kron": on(cp.kron, data(2, 1), MATRIX),
    "kron on the right": on(cp.kron, MATRIX, data(1, 2)),
    "mean": on(cp.mean, MATRIX, **AXES),
    "moveaxis": on(lambda a: cp.moveaxis(a, [0], [2]), CUBE),
    "outer": on(cp.outer, data(2), VECTOR),
    "partial_trace": on(cp.partial_trace, shaped(4, 4), dims=[(2, 2)], axis=[0, 1]),
    "partial_transpose": on(cp.partial_transpose, shaped(4, 4), dims=[(2, 2)], axis=[0, 1]),
    "permute_dims": on(cp.permute_dims, CUBE, axes=[(2, 0, 1)]),
    "promote": on(cp.promote, shaped(), shape=[(2,), (2, 2)]),
    "psd_wrap": on(cp.psd_wrap, definite(2)),
    "real": on(lambda z, c: cp.real((1 - 2j) * z) + c, complex_variable, data()),
    "reshape": on(cp.reshape, MATRIX, shape=[(3, 2), (6,), (1, 3, 2)], order=ORDERS),
    "scalar_product": on(cp.scalar_product, data(3), VECTOR),
    "skew_symmetric_wrap": on(lambda a: cp.skew_symmetric_wrap(a - a.T), affine(2, 2)),
    "squeeze": on(cp.squeeze, shaped(1, 3)),
    "stack": on(lambda a, b, axis: cp.stack([a, b], axis), VECTOR, VECTOR, axis=[0, 1]),
    "sum": on(cp.sum, MATRIX, **AXES),
    "sum over a cube": on(cp.sum, CUBE, axis=[None, 2, (0, 1)]),
    "swapaxes": on(cp.swapaxes, CUBE, axis1=[0], axis2=[1, 2]),
    "symmetric_wrap": on(cp.symmetric_wrap, symmetric(2)),
    "trace": on(cp.trace, shaped(2, 2)),
    "trace of a product": on(lambda c, a: cp.trace(c @ a), data(3, 2), MATRIX),
    "transpose": on(cp.transpose, anything),
    "upper_tri": on(cp.upper_tri, shaped(3, 3)),
    "vdot": on(cp.vdot, data(2, 3), MATRIX),
    "vec": on(cp.vec, MATRIX, order=ORDERS),
    "vec_to_upper_tri": on(cp.vec_to_upper_tri, VECTOR, strict=[False, True]),
    "vstack": on(lambda a, b: cp.vstack([a, b]), MATRIX, VECTOR),
}

PIECEWISE_LINEAR = {
    "abs": on(cp.abs, anything),
    "cummax": on(cp.cummax, MATRIX, axis=[0, 1]),
    "cvar": on(cp.cvar, VECTOR, beta=[0.2, 0.5]),
    "dotsort": on(cp.dotsort, VECTOR, data(2)),
    "indicator": with_indicator,
    "max": on(cp.max, MATRIX, **AXES),
    "maximum": of_two(cp.maximum),
    "maximum with data": with_data(cp.maximum),
    "min": on(cp.min, MATRIX, **AXES),
    "minimum": of_two(cp.minimum),
    "minimum with data": with_data(cp.minimum),
    "neg": on(cp.neg, anything),
    "norm1": on(cp.norm1, MATRIX, **AXES),
    "norm_inf": on(cp.norm_inf, MATRIX, **AXES),
    "partial_optimize": partial_optimum,
    "pos": on(cp.pos, anything),
    "ptp": on(cp.ptp, MATRIX, **AXES),
    "scalene": on(cp.scalene, anything, alpha=[0, 2], beta=[0.5]),
    "sum_largest": on(cp.sum_largest, MATRIX, k=[1, 1.5, 2], **AXES),
    "sum_smallest": on(cp.sum_smallest, VECTOR, k=[1, 2]),
    "tv": on(cp.tv, VECTOR),
    "weighted_sum": on(
        lambda a, b: weighted_sum([cp.Minimize(a), cp.Minimize(b)], [1, 2]).expr, shaped(), shaped()
    ),
}

CURVED = {
    "abs of a complex number": on(cp.abs, complex_number),
    "entr": on(cp.entr, positive(3)),
    "exp": on(lambda a: cp.exp(a / 4), anything),
    "geo_mean": on(cp.geo_mean, positive(3), p=[None, [1, 2, 0], [1, 2, 3]], approx=EXACT),
    "geo_mean by axis": on(cp.geo_mean, positive(2, 3), approx=EXACT, **AXES),
    "harmonic_mean": on(cp.harmonic_mean, positive(3)),
    "huber": on(cp.huber, anything, data(nonneg=True)),
    "inv_pos": on(cp.inv_pos, positive(2)),
    "inv_prod": on(cp.inv_prod, positive(2), approx=EXACT),
    "kl_div": on(cp.kl_div, positive(2), positive(2)),
    "lambda_max": on(cp.lambda_max, symmetric(2)),
    "lambda_max of a complex matrix": on(lambda z: cp.lambda_max(z + z.H), complex_variable),
    "lambda_min": on(cp.lambda_min, symmetric(3)),
    "lambda_sum_largest": on(cp.lambda_sum_largest, symmetric(3), k=[1, 2]),
    "lambda_sum_smallest": on(cp.lambda_sum_smallest, symmetric(3), k=[2]),
    "log": on(cp.log, positive(2)),
    "log1p": on(cp.log1p, positive(2)),
    "log_det": on(cp.log_det, definite(2)),
    "log_normcdf": on(cp.log_normcdf, shaped(2)),
    "log_sum_exp": on(cp.log_sum_exp, MATRIX, **AXES),
    "loggamma": on(cp.loggamma, positive(2)),
    "logistic": on(cp.logistic, anything),
    "matrix_frac": on(cp.matrix_frac, affine(2), definite(2)),
    "mixed_norm": on(cp.mixed_norm, MATRIX, p=[1, 2], q=[1, 2, "inf"]),
    "norm": on(cp.norm, MATRIX, p=[1, 2, "inf", "fro", "nuc"]),
    "norm2": on(cp.norm2, MATRIX, axis=[0, 1]),
    "normNuc": on(cp.normNuc, affine(2, 2)),
    "perspective": perspective,
    "pnorm": on(cp.pnorm, VECTOR, p=[1.5, 2, 3], approx=EXACT),
    "pnorm by axis": on(cp.pnorm, MATRIX, **AXES),
    "pnorm below 1": on(cp.pnorm, positive(3), p=[0.5, -1], approx=EXACT),
    "power": on(cp.power, positive(2), p=[-1, 0, 0.3, 1, 1.5, 3], approx=EXACT),
    "power, even": on(lambda a, **how: cp.power(a / 3, **how), anything, p=[2, 4], approx=EXACT),
    "power of a constant": on(lambda a: 1.3**a, anything),
    "quad_form": on(cp.quad_form, affine(2), data(2, 2, PSD=True)),
    "quad_form, concave": on(cp.quad_form, affine(2), data(2, 2, NSD=True)),
    "quad_over_lin": on(cp.quad_over_lin, MATRIX, positive(), **AXES),
    "quad_over_lin by data": on(cp.quad_over_lin, VECTOR, data(pos=True)),
    "quantum_cond_entr": on(cp.quantum_cond_entr, hermitian(2), dims=[(2, 1)]),
    "quantum_rel_entr": on(cp.quantum_rel_entr, hermitian(2), hermitian(2)),
    "rel_entr": on(cp.rel_entr, positive(2), positive(2)),
    "sigma_max": on(cp.sigma_max, affine(2, 3)),
    "sqrt": on(cp.sqrt, positive(2)),
    "square": on(cp.square, anything),
    "std": on(cp.std, MATRIX, axis=[None, 0]),
    "sum_squares": on(cp.sum_squares, MATRIX, **AXES),
    "suppfunc": support_function,
    "total variation of a matrix": on(cp.tv, MATRIX),
    "tr_inv": on(cp.tr_inv, definite(2)),
    "var": on(cp.var, VECTOR),
    "von_neumann_entr": on(cp.von_neumann_entr, hermitian(2)),
    "xexp": on(lambda a: cp.xexp(cp.pos(a) / 4), shaped(2)),
}

LOGIC = {
    "Not": lambda a, b: cp.logic.Not(a),
    "And": cp.logic.And,
    "Or": cp.logic.Or,
    "Xor": cp.logic.Xor,
    "iff": cp.logic.iff,
    "implies": cp.logic.implies,
}
"""Of two boolean variables, so only in integer models."""


def at_most(compare):
    def draw(d):
        term = d.convex()
        return lift(compare, d.positive(lift(lambda a: -a, term)))

    return draw


def equal(compare):
    def draw(d):
        # With a variable of its own, it holds whatever the data are.
        term = d.affine((2,))
        slack = d.variable((2,), {}, reach=50)
        return lift(compare, term, slack)

    return draw


def above(d, term, *sizes):
    """An affine term that exceeds the given one where the model is known to be feasible."""
    return d.positive(d.affine(term[0].shape if not sizes else sizes[0]), over=term)


def second_order_cone(d):
    x, axis = d.affine((2, 3)), d.pick([0, 1])
    return lift(cp.SOC, above(d, lift(cp.norm, x, axis=axis)), x, axis=axis)


def exponential_cone(cone):
    def draw(d):
        shape = d.pick([(), (2,), (2, 2)])
        x, y = lift(lambda a: a / 8, d.affine(shape)), d.positive(d.affine(shape))
        return lift(cone, x, y, above(d, lift(lambda x, y: cp.multiply(y, cp.exp(x / y)), x, y)))

    return draw


def power_cone(cone):
    def draw(d):
        shape = d.pick([(), (2,), (2, 2)])
        z = d.affine(shape)
        x, y = (above(d, lift(cp.abs, z)) for _ in range(2))
        arguments = x, y, z, d.data(d.pick([shape, ()]), fraction=True)
        # The reference gets the exact cone, since CVXPY's approximation excludes a negative z.
        return lift(cp.PowCone3D, *arguments)[:-1] + lift(cone, *arguments)[-1:]

    return draw


def power_cone_of_many(d):
    z = d.affine(())
    sides = above(d, lift(cp.abs, z), (3,))
    return lift(cp.PowConeND, sides, z, lift(normalised, d.data((3,), pos=True)))


def relative_entropy_cone(d):
    x, y = d.positive(d.affine((2,))), d.positive(d.affine((2,)))
    return lift(cp.RelEntrConeQuad, x, y, above(d, lift(cp.rel_entr, x, y)), m=3, k=3)


def operator_entropy_cone(d):
    x = definite(2)(d)
    return lift(cp.OpRelEntrConeQuad, x, x, definite(2)(d), m=2, k=2)


LINEAR_CONSTRAINTS = {
    "Inequality": at_most(lambda a: a >= 0),
    "NonNeg": at_most(cp.NonNeg),
    "NonPos": at_most(lambda a: cp.NonPos(-a)),
    "Equality": equal(lambda a, b: a == b),
    "Zero": equal(lambda a, b: cp.Zero(a - b)),
}

CONE_CONSTRAINTS = {
    "SOC": second_order_cone,
    "ExpCone": exponential_cone(cp.ExpCone),
    "PowCone3D": power_cone(cp.PowCone3D),
    "PowCone3DApprox": power_cone(cp.PowCone3DApprox),
    "PowConeND": power_cone_of_many,
    "PSD": on(lambda a: a >> 0, definite(3)),
    "RelEntrConeQuad": relative_entropy_cone,
    "OpRelEntrConeQuad": operator_entropy_cone,
}
