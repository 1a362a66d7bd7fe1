"""Seeded random convex models, each feasible and bounded by construction.

A model is written several times side by side: once for each scenario with constants, and once more
with parameters. A `Term` is the list of one expression's versions, in that order. The variables
of the constant versions hold a point as their value, and the constraints are shifted to admit it.
"""

import itertools

import cvxpy as cp
import cvxpy_atoms as atoms
import numpy as np
import scipy.sparse as sp
from cvxpy_atoms import lift

PROBABILITIES = np.array([0.6, 0.4])
COUNT = len(PROBABILITIES)
SHAPES = [(), (2,), (3,), (2, 3), (2, 2)]
UPPER = (np.array([0, 0, 1]), np.array([0, 1, 1]))


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value)


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.integral = self.rng.random() < 0.1
        self.linear = self.integral or self.rng.random() < 0.3
        self.atoms = atoms.PIECEWISE_LINEAR | ({} if self.linear else atoms.CURVED)
        self.rules = atoms.LINEAR_CONSTRAINTS | ({} if self.linear else atoms.CONE_CONSTRAINTS)
        self.values, self.constraints, self.drawn = {}, [], []
        self.points, self.depth, self.only_affine = [], 0, False
        self.pool = [self.any_variable() for _ in range(3)]
        self.first = self.pool[: self.pick([1, 2])]
        self.last = self.pool[2 : self.pick([2, 3])]
        self.choices, self.wholes = [None], []

        terms = [self.cost() for _ in range(self.pick([1, 2]))]
        if self.integral:
            terms.append(self.integer_cost())
        for _ in range(self.pick([0, 1, 2])):
            rule = self.constraint()
            self.constraints.append(rule)
        terms += [lift(cp.vdot, self.data(v[0].shape), v) for v in self.pool]
        self.sense, sign = self.pick([(cp.Minimize, 1), (cp.Maximize, -1)])
        self.objective = lift(lambda *parts: sign * sum(parts), *terms)
        for variable, _ in self.points:
            variable.value = None

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def numbers(self, shape, low=-2.0, zeros=0.3):
        return self.rng.uniform(low, 2, shape).round(2) * (self.rng.random(shape) >= zeros)

    # Variables

    def any_variable(self):
        shape = self.pick(SHAPES)
        signs = [{}, {"nonneg": True}, {"nonpos": True}, {"pos": True}, {"neg": True}]
        lower, upper = -1.5 - abs(self.numbers(shape)), 1.5 + abs(self.numbers(shape))
        gaps = np.where(self.rng.random(shape) < 0.5, np.inf, 1)
        sides = [(lower, upper), (-2, None), (None, upper), (lower * gaps, 2), (0, np.inf)]
        bounds = [{"bounds": list(pair)} for pair in sides] + [{"bounds": "data"}]
        attributes = self.pick([{}, self.pick(signs), self.pick(bounds), self.pick(bounds)])
        if self.rng.random() < 0.15 and attributes.get("bounds"):
            attributes = attributes | {"nonneg": True}
        if shape == (2, 2):
            kinds = ["symmetric", "diag", "sparsity"] + ([] if self.linear else ["PSD", "NSD"])
            kind = self.pick(kinds)
            if kind in ("diag", "sparsity"):
                attributes = self.pick([{}, {"nonneg": True}, {"bounds": [-1.5, 2]}])
            elif kind != "symmetric":
                attributes = self.pick([{}, {"bounds": [lower, upper]}])
            attributes = attributes | {kind: UPPER if kind == "sparsity" else True}
        return self.variable(shape, attributes)

    def variable(self, shape, attributes, reach=3):
        """With constraints that keep it within `reach`, so that its attributes need not."""
        point = self.rng.uniform(0.4, 1.2, shape)
        if attributes.keys() & {"symmetric", "PSD", "NSD", "diag", "hermitian"}:
            point = np.diag(np.diag(point))
        if "sparsity" in attributes:
            point = np.triu(point)
        if attributes.keys() & {"nonpos", "neg", "NSD"}:
            point = -point
        if "imag" in attributes:
            point = 1j * point
        if attributes.get("bounds") == "data":
            sides = lift(lambda c: [-1 - c, 1.5 + c], self.data(shape, nonneg=True, sparse=False))
            sides[:COUNT] = [[side.value for side in pair] for pair in sides[:COUNT]]
            term = [cp.Variable(shape, **attributes | {"bounds": pair}) for pair in sides]
        else:
            term = [cp.Variable(shape, **attributes) for _ in range(COUNT + 1)]
        for variable in term[:COUNT]:
            variable.value = point
            self.points.append((variable, point))
        parts = [term] if term[0].is_real() else [lift(cp.real, term), lift(cp.imag, term)]
        for part in parts:
            self.constraints.append(lift(lambda v: v <= reach, part))
            self.constraints.append(lift(lambda v: v >= -reach, part))
        return term

    def integer_cost(self):
        """The constant versions have numbers in place of the variable, one choice after another."""
        kind = self.pick(["boolean", "integer", "partly", "FiniteSet", *atoms.LOGIC])
        attributes, levels = {
            "integer": ({"integer": True, "bounds": [-0.5, 1.5]}, [0, 1]),
            "partly": ({"boolean": ([0],), "integer": ([1],), "bounds": [0, 1.2]}, [0, 1]),
            "FiniteSet": ({}, [-0.5, 1.25]),
        }.get(kind, ({"boolean": True}, [0, 1]))
        self.drawn.append(kind)
        if kind in atoms.LOGIC:
            self.wholes = [cp.Variable(boolean=True), cp.Variable(boolean=True)]
        else:
            self.wholes = [cp.Variable(2, **attributes)]
        self.fixed = choice = cp.Parameter(3)
        truth = {
            "Not": lambda a, b: not a,
            "And": min,
            "Or": max,
            "Xor": lambda a, b: a != b,
            "iff": lambda a, b: a == b,
            "implies": lambda a, b: a <= b,
        }.get(kind, lambda a, b: 0)
        self.choices = [[a, b, float(truth(a, b))] for a, b in itertools.product(levels, levels)]
        choice.value = self.choices[0]
        if kind == "FiniteSet":
            self.constraints.append(
                [cp.Constant(0) <= 1] * COUNT + [cp.FiniteSet(*self.wholes, levels)]
            )
        logic = atoms.LOGIC[kind](*self.wholes) if kind in atoms.LOGIC else 0
        term = [choice] * COUNT + [cp.hstack([*self.wholes, logic])]
        miss = lift(lambda k, a: 2 * cp.norm1(k - a), term, self.affine((3,)))
        return lift(lambda m, c, k: m + c @ k, miss, self.data((3,)), term)

    # Data

    def data(self, shape, sparse=True, fraction=False, **attributes):
        """A constant, or numbers that reach the model through a parameter in one of many ways."""
        low = 0.3 if attributes.keys() & {"nonneg", "pos"} else -2
        table = self.numbers((COUNT, *shape), low, 0 if "pos" in attributes else 0.3)
        if fraction:
            table = self.rng.uniform(0.2, 0.8, table.shape).round(1)
        if attributes.keys() & {"PSD", "NSD"}:
            table = table @ table.transpose(0, 2, 1) * (1 if "PSD" in attributes else -1)
        may_be_sparse = sparse and len(shape) == 2 and not fraction and "pos" not in attributes
        way = self.pick(["constant"] * 8 + ["plain"] * 4 + WAYS)
        if way in ("constant", "fixed"):
            table[:] = table[0]
        if way == "constant":
            form = self.pick([dense, sp.csr_array, sp.coo_matrix]) if may_be_sparse else dense
            return [cp.Constant(form(table[0])) for _ in range(COUNT + 1)]
        self.drawn.append(f"data: {way}")
        square = len(shape) == 2 and shape[0] == shape[1] and not fraction
        if attributes.keys() & {"PSD", "NSD"} and way not in ("fixed", "callback", "sparse"):
            way = "plain"
        if way == "structured" and square and "pos" not in attributes:
            kind = self.pick(["symmetric", "diag", "sparsity"])
            pattern = np.nonzero(np.triu(np.ones(shape)))
            attributes = attributes | {kind: pattern if kind == "sparsity" else True}
            table = np.triu(table) if kind != "diag" else table * np.eye(shape[0])
            if kind == "symmetric":
                table = table + np.triu(table, 1).transpose(0, 2, 1)
        given, form = table, lambda p: p
        if way == "callback":
            given = table / 2

            def form(p, declared=attributes):
                return cp.CallbackParam(lambda: 2 * p.value, shape, **declared)

            attributes = {}
        elif way in FUNCTIONS:
            inverse, form = FUNCTIONS[way]
            if (way == "square" and table.min() < 0) or (way == "exp" and table.min() <= 0):
                inverse, form = FUNCTIONS["product"]
            elif way == "exp":
                attributes = {}
            given = inverse(table)
        parameter = cp.Parameter(shape, value=given[0], **attributes)
        if way == "sparse" and may_be_sparse:
            self.values[parameter] = [sp.csr_array(value) for value in given]
        elif way != "fixed":
            self.values[parameter] = given
        return [*map(cp.Constant, table), form(parameter)]

    # Expressions

    def term(self, shape=None):
        """A convex or concave expression, nested up to four atoms deep."""
        self.depth += 1
        try:
            for _ in range(4 if self.rng.random() < 1.25 - 0.25 * self.depth else 0):
                curved = not self.only_affine and self.rng.random() < 0.6
                if found := self.attempt(self.atoms if curved else atoms.AFFINE):
                    return self.fit(found, shape)
            variable = self.pick(self.pool)
            return self.fit(self.balance(variable) if self.rng.random() < 0.5 else variable, shape)
        finally:
            self.depth -= 1

    def balance(self, variable):
        """Such as `demand - 0.9 * (A @ x)`: common in models, but rare among atoms drawn alone."""
        rows = self.pick([2, 3])
        matrix = self.numbers((rows, variable[0].size), low=self.pick([-2, 0.3]))
        matrix = self.pick([dense, dense, sp.csr_array])(matrix)
        scaled = self.pick([lambda a: 0.9 * a, lambda a: a / 2, lambda a: a * -1.5, lambda a: a])
        return lift(lambda c, x: c - scaled(matrix @ cp.vec(x, "F")), self.data((rows,)), variable)

    def attempt(self, table):
        """One of the table's entries, or None with all as it was if CVXPY does not take it."""
        name = self.pick(list(table))
        before = dict(self.values), self.constraints[:], self.drawn[:]
        try:
            term = table[name](self)
            if all(version.is_dcp() for version in term) and self.is_moderate(term):
                self.drawn.append(name)
                return term
        except Exception:
            pass
        self.values, self.constraints, self.drawn = before
        return None

    def is_moderate(self, term):
        if isinstance(term[0], cp.Constraint):
            return True
        return 0 < term[0].size <= 24 and bool((abs(self.at_point(term)) < 100).all())

    def at_point(self, term):
        return np.array([dense(v.value).reshape(v.shape) for v in term[:COUNT]], dtype=float)

    def affine(self, shape):
        before, self.only_affine = self.only_affine, True
        try:
            return self.term(shape)
        finally:
            self.only_affine = before

    def convex(self):
        term = self.term()
        return term if all(v.is_convex() for v in term) else lift(lambda a: -a, term)

    def fit(self, term, shape):
        """The term's entries, repeated or cut to fill the shape."""
        if shape is None or term[0].shape == shape:
            return term
        if shape == ():
            return lift(cp.sum, term)
        entries = self.rng.permutation(np.arange(np.prod(shape)) % term[0].size)
        return lift(lambda a: cp.reshape(cp.vec(a, order="F")[entries], shape, order="F"), term)

    def positive(self, term, over=None):
        """The term, shifted until at the known point it exceeds zero, or `over`."""
        floor = 0 if over is None else self.at_point(over).max(axis=0)
        shift = (floor - self.at_point(term).min(axis=0) + self.rng.uniform(0.5, 1.5)).round(2)
        return lift(lambda a: a + shift, term)

    def definite(self, term):
        shift = round(1 - np.linalg.eigvalsh(self.at_point(term)).min(), 2)
        return lift(lambda a: a + shift * np.eye(a.shape[0]), term)

    def cost(self):
        term = self.convex()
        return lift(cp.vdot, self.data(term[0].shape, nonneg=True, sparse=False), term)

    def constraint(self):
        self.depth += 1
        try:
            while not (rule := self.attempt(self.rules)):
                pass
            return rule
        finally:
            self.depth -= 1


FUNCTIONS = {
    "square": (np.sqrt, cp.square),
    "exp": (np.log, cp.exp),
    "product": (lambda v: v / 2, lambda p: cp.Parameter(nonneg=True, value=2) * p),
    "maximum": (lambda v: v, lambda p: cp.maximum(p, p / 2 - 2)),
}
"""A function of a parameter that gives the data: its inverse, and the function itself."""

WAYS = ["fixed", "callback", "sparse", "structured", "structured", *FUNCTIONS]
