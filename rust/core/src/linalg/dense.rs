//! Loops over dense vectors, written four lanes wide so that the compiler vectorises them.
//! The order of the additions is fixed, so every processor gives the same bits.

/// One instruction, where `f64::max` takes several. A NaN in `a` stays.
#[inline(always)]
pub fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

#[inline(always)]
pub fn smaller(a: f64, b: f64) -> f64 {
    if b < a { b } else { a }
}

/// Combines `term(a[k], b[k])` over k, starting from 0.
#[inline(always)]
pub fn reduce(
    a: &[f64],
    b: &[f64],
    term: impl Fn(f64, f64) -> f64,
    combine: impl Fn(f64, f64) -> f64,
) -> f64 {
    let ((a_head, a), (b_head, b)) = (a.as_rchunks::<4>(), b[..a.len()].as_rchunks::<4>());
    let mut lanes = [0.0; 4];
    for (a, b) in a.iter().zip(b).rev() {
        for lane in 0..4 {
            lanes[lane] = combine(lanes[lane], term(a[lane], b[lane]));
        }
    }
    let body = combine(combine(lanes[0], lanes[2]), combine(lanes[1], lanes[3]));
    a_head.iter().zip(b_head).rev().fold(body, |total, (&a, &b)| combine(total, term(a, b)))
}

#[inline(always)]
pub fn sum(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
    reduce(a, b, term, |total, term| total + term)
}

#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    sum(a, b, |a, b| a * b)
}

/// `to += factor·from`. Lanes count from the end, so that successive calls on ever shorter
/// tails of one vector load just what the call before stored.
#[inline(always)]
pub fn add(to: &mut [f64], factor: f64, from: &[f64]) {
    let ((from_head, from), (to_head, to)) =
        (from[..to.len()].as_rchunks::<4>(), to.as_rchunks_mut::<4>());
    to_head.iter_mut().zip(from_head).for_each(|(to, from)| *to += factor * from);
    for (to, from) in to.iter_mut().zip(from) {
        *to = std::array::from_fn(|lane| to[lane] + factor * from[lane]);
    }
}

/// `a += gain·b` and `b += loss·a`, both from the old values.
#[inline(always)]
pub fn exchange(a: &mut [f64], gain: f64, b: &mut [f64], loss: f64) {
    let ((b_head, b), (a_head, a)) = (b[..a.len()].as_rchunks_mut::<4>(), a.as_rchunks_mut::<4>());
    a_head.iter_mut().zip(b_head).for_each(|(a, b)| (*a, *b) = (*a + gain * *b, *b + loss * *a));
    for (a, b) in a.iter_mut().zip(b) {
        let (old_a, old_b) = (*a, *b);
        *a = std::array::from_fn(|lane| old_a[lane] + gain * old_b[lane]);
        *b = std::array::from_fn(|lane| old_b[lane] + loss * old_a[lane]);
    }
}
