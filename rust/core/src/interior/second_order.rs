//! The second-order cone, with Nesterov-Todd scaling W² = η²(2wwᵀ - J). See Vandenberghe, "The
//! CVXOPT linear and quadratic cone program solvers" (2010). A vector is its head and its tail.

use crate::linalg::dense::dot;

/// The square root of `head² - |tail|²`.
fn root(v: &[f64]) -> f64 {
    let tail = dot(&v[1..], &v[1..]).sqrt();
    ((v[0] - tail).max(1e-16 * v[0]) * (v[0] + tail)).sqrt()
}

/// Writes w, and returns η².
pub fn scaling(s: &[f64], z: &[f64], w: &mut [f64]) -> f64 {
    let (of_s, of_z) = (root(s), root(z));
    let twice_gamma = (2.0 * (1.0 + (dot(s, z) / (of_s * of_z)).max(1.0))).sqrt();
    let (per_s, per_z) = (1.0 / (of_s * twice_gamma), 1.0 / (of_z * twice_gamma));
    w.iter_mut().zip(s.iter().zip(z)).for_each(|(w, (s, z))| *w = s * per_s - z * per_z);
    w[0] = (1.0 + dot(&w[1..], &w[1..])).sqrt();
    of_s / of_z
}

/// Multiplies by W/η in place, or with a `sign` of -1 by its inverse.
fn scale(w: &[f64], sign: f64, v: &mut [f64]) {
    let inner = dot(&w[1..], &v[1..]);
    let along = sign * v[0] + inner / (1.0 + w[0]);
    v[0] = w[0] * v[0] + sign * inner;
    v[1..].iter_mut().zip(&w[1..]).for_each(|(v, w)| *v += along * w);
}

/// Replaces `ds` by the ρ of the correction's equation `ds + W² dz = -ρ`, and spoils `dz`.
pub fn correct(w: &[f64], z: &[f64], ds: &mut [f64], dz: &mut [f64], target: f64) {
    // The factors η cancel throughout.
    scale(w, -1.0, ds);
    scale(w, 1.0, dz);
    let head = dot(ds, dz) - target;
    let (s_head, z_head) = (ds[0], dz[0]);
    ds.iter_mut().zip(&*dz).for_each(|(a, b)| *a = s_head * b + z_head * *a);
    let lambda = dz;
    lambda.copy_from_slice(z);
    scale(w, 1.0, lambda);
    ds[0] = (lambda[0] * head - dot(&lambda[1..], &ds[1..])) / root(z).powi(2);
    let (quotient, tail) = ds.split_at_mut(1);
    tail.iter_mut().zip(&lambda[1..]).for_each(|(v, l)| *v = (*v - quotient[0] * l) / lambda[0]);
    scale(w, 1.0, ds);
}

/// The reciprocal of the longest step along `d` that stays in the cone.
pub fn blockage(v: &[f64], d: &[f64]) -> f64 {
    let size = root(v);
    let head = (v[0] * d[0] - dot(&v[1..], &d[1..])) / size;
    let along = (head + d[0]) / (v[0] + size);
    let tail: f64 = v[1..].iter().zip(&d[1..]).map(|(v, d)| (d - along * v).powi(2)).sum();
    (tail.sqrt() - head) / size
}

/// Moves to the pair on the central path that has the same difference.
pub fn centre(s: &mut [f64], z: &mut [f64], mu: f64) {
    s.iter_mut().zip(&*z).for_each(|(s, z)| *s -= z);
    let length = dot(&s[1..], &s[1..]).sqrt();
    let (high, low) = (super::centred(s[0] + length, mu), super::centred(s[0] - length, mu));
    let per_length = if length > 0.0 { 0.5 / length } else { 0.0 };
    for (s, z) in s.iter_mut().zip(&mut *z).skip(1) {
        (*s, *z) = (*s * per_length * (high.0 - low.0), *s * per_length * (high.1 - low.1));
    }
    (s[0], z[0]) = ((high.0 + low.0) / 2.0, (high.1 + low.1) / 2.0);
}

/// By how much a point lies outside the cone.
pub fn violation(v: &[f64]) -> f64 {
    dot(&v[1..], &v[1..]).sqrt() - v[0]
}
