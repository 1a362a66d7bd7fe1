//! A scaled call in Clarabel's form.

use clarabel::algebra::CscMatrix;
use clarabel::solver::SupportedConeT;

use crate::linalg::dense;
use crate::model::Cone;
use crate::model::certificate::{ConicProgram, StandardCone, Triplets as Entries};
use crate::oracle::scaled::Scaled;

#[derive(Default)]
struct Triplets(Vec<usize>, Vec<usize>, Vec<f64>);

impl Triplets {
    fn push(&mut self, row: usize, column: usize, value: f64) {
        if value != 0.0 {
            self.0.push(row);
            self.1.push(column);
            self.2.push(value);
        }
    }

    fn matrix(self, rows: usize, columns: usize) -> CscMatrix<f64> {
        if self.2.is_empty() {
            return CscMatrix::zeros((rows, columns));
        }
        CscMatrix::new_from_triplets(rows, columns, self.0, self.1, self.2)
    }
}

/// The row, column and value of each entry.
fn entries(matrix: &CscMatrix<f64>) -> impl Iterator<Item = (usize, usize, f64)> {
    (0..matrix.n).flat_map(move |j| {
        (matrix.colptr[j]..matrix.colptr[j + 1])
            .map(move |k| (matrix.rowval[k], j, matrix.nzval[k]))
    })
}

/// The program in Clarabel's form, in the variable `x - origin`. Measuring from the proximal
/// centre keeps a stiff penalty out of the sizes to which the tolerances are relative.
pub struct Standard {
    pub origin: Vec<f64>,
    /// The factor on the objective.
    pub factor: f64,
    pub hessian: CscMatrix<f64>,
    pub cost: Vec<f64>,
    pub matrix: CscMatrix<f64>,
    pub right: Vec<f64>,
    pub cones: Vec<SupportedConeT<f64>>,
    /// For each row, the variable of the scaled program and the sign that it has here.
    pub vars: Vec<(usize, f64)>,
}

impl Standard {
    /// With the objective times `factor`, and without inequalities whose bound passes `far`.
    pub fn new(call: &Scaled, factor: f64, far: f64) -> Self {
        let (programs, n) = (call.programs, call.programs.columns());
        let (lower, upper) = (call.lower, call.upper);
        let free = |j: usize| lower[j] != upper[j];
        let origin: Vec<f64> =
            (0..n).map(|j| if free(j) { call.center[j] } else { lower[j] }).collect();
        let mut cost = call.cost.to_vec();
        call.add_curvature(call.cost_weight, &origin, &mut cost);
        let mut hessian = Triplets::default();
        for ((column, row), value) in programs.hessian.entries().zip(call.numbers.hessian) {
            if free(row) && free(column) {
                hessian.push(row, column, factor * call.cost_weight * value);
            }
        }
        for (j, cost) in cost.iter_mut().enumerate() {
            // A fixed column drops out: its equation would leave the program no interior.
            hessian.push(j, j, if free(j) { factor * call.weight[j] } else { 1.0 });
            *cost = if free(j) { factor * *cost } else { 0.0 };
        }
        let entries = |var: usize| -> Vec<(usize, f64)> {
            let Some(row) = var.checked_sub(n) else { return vec![(var, 1.0)] };
            let places = programs.matrix.span(row);
            places.map(|place| (programs.matrix.index(place), call.numbers.matrix[place])).collect()
        };
        let linear = 0..n + programs.linear_rows();
        let holds_already = |var: usize| {
            let entries = entries(var);
            let value: f64 = entries.iter().map(|&(j, a)| a * origin[j]).sum();
            let slack = 100.0 * call.accuracy * (value.abs() + programs.smallest.1.max(1e-2));
            entries.iter().all(|&(j, a)| !free(j) || a == 0.0)
                && (lower[var] - slack..=upper[var] + slack).contains(&value)
        };
        let (equal, unequal): (Vec<usize>, Vec<usize>) =
            linear.clone().filter(|&k| !holds_already(k)).partition(|&k| lower[k] == upper[k]);
        let mut vars: Vec<(usize, f64)> = equal.iter().map(|&k| (k, 1.0)).collect();
        vars.extend(unequal.iter().filter(|&&k| upper[k] < far).map(|&k| (k, 1.0)));
        vars.extend(unequal.iter().filter(|&&k| lower[k] > -far).map(|&k| (k, -1.0)));
        let mut cones = vec![
            SupportedConeT::ZeroConeT(equal.len()),
            SupportedConeT::NonnegativeConeT(vars.len() - equal.len()),
        ];
        vars.extend((linear.end..lower.len()).map(|k| (k, -1.0)));
        cones.extend(programs.cones.iter().map(|cone| match *cone {
            Cone::SecondOrder(rows) | Cone::Rotated(rows) => SupportedConeT::SecondOrderConeT(rows),
            Cone::Exponential(_) => SupportedConeT::ExponentialConeT(),
            Cone::Power(exponent) => SupportedConeT::PowerConeT(exponent),
        }));
        // Clarabel's rows are these variables, but for the first two of a rotated or shifted cone.
        let mut mixes: Vec<[(usize, f64); 2]> =
            vars.iter().map(|&(var, _)| [(var, 1.0), (var, 0.0)]).collect();
        let mut row = vars.len() - (lower.len() - linear.end);
        for cone in &programs.cones {
            let var = vars[row].0;
            match *cone {
                Cone::Rotated(_) => {
                    (mixes[row], mixes[row + 1]) =
                        ([(var, 0.5), (var + 1, 0.5)], [(var, 0.5), (var + 1, -0.5)])
                }
                Cone::Exponential(shift) => mixes[row][1] = (var + 1, -shift),
                _ => {}
            }
            row += cone.rows();
        }
        let (mut matrix, mut right) = (Triplets::default(), vec![0.0; vars.len()]);
        for (row, (&(_, sign), mix)) in vars.iter().zip(mixes).enumerate() {
            for (var, share) in mix.into_iter().filter(|part| part.1 != 0.0) {
                right[row] += sign * share * if sign > 0.0 { upper[var] } else { lower[var] };
                for (j, value) in entries(var) {
                    right[row] -= sign * share * value * origin[j];
                    matrix.push(row, j, if free(j) { sign * share * value } else { 0.0 });
                }
            }
        }
        let (hessian, matrix) = (hessian.matrix(n, n), matrix.matrix(vars.len(), n));
        Self { origin, factor, hessian, cost, matrix, right, cones, vars }
    }

    /// The program over the directions that stay feasible for ever and have no curvature. It is
    /// unbounded just when this one has a ray. Its last rows, `hessian·x = 0`, have no `vars`.
    pub fn recession(&self) -> Self {
        let (m, n) = (self.matrix.m, self.matrix.n);
        let (mut matrix, mut rows, mut count) = (Triplets::default(), vec![None; n], m);
        entries(&self.matrix).for_each(|(i, j, value)| matrix.push(i, j, value));
        for (i, j, value) in self.whole_hessian() {
            let row = *rows[i].get_or_insert(count);
            count = count.max(row + 1);
            matrix.push(row, j, value);
        }
        Self {
            origin: self.origin.clone(),
            factor: self.factor,
            hessian: CscMatrix::zeros((n, n)),
            cost: self.cost.clone(),
            matrix: matrix.matrix(count, n),
            right: vec![0.0; count],
            cones: [&self.cones[..], &[SupportedConeT::ZeroConeT(count - m)]].concat(),
            vars: self.vars.clone(),
        }
    }

    fn whole_hessian(&self) -> Entries {
        let lower = entries(&self.hessian).filter(|(i, j, _)| i != j).map(|(i, j, v)| (j, i, v));
        entries(&self.hessian).chain(lower).collect()
    }

    /// With the same rows. The columns' bounds are used exactly, so their own rows have none.
    pub fn for_checks(&self, call: &Scaled) -> ConicProgram {
        let (n, first) = (self.origin.len(), call.programs.linear_rows());
        let row = |(&(var, _), b): (&(usize, f64), &f64)| match var {
            _ if var < n => (f64::NEG_INFINITY, f64::INFINITY),
            _ if var < n + first && call.lower[var] == call.upper[var] => (-b, -b),
            _ => (-b, f64::INFINITY),
        };
        let mut end = self.vars.len() - (call.programs.rows() - first);
        let cone = |cone: &Cone| {
            end += cone.rows();
            let kind = match *cone {
                Cone::SecondOrder(_) | Cone::Rotated(_) => StandardCone::SecondOrder,
                Cone::Exponential(_) => StandardCone::Exponential,
                Cone::Power(exponent) => StandardCone::Power(exponent),
            };
            (kind, end - cone.rows()..end)
        };
        let column = |(j, origin): (usize, &f64)| (call.lower[j] - origin, call.upper[j] - origin);
        ConicProgram {
            cost: self.cost.clone(),
            hessian: self.whole_hessian(),
            matrix: entries(&self.matrix).map(|(i, j, a)| (i, j, -a)).collect(),
            columns: self.origin.iter().enumerate().map(column).collect(),
            rows: self.vars.iter().zip(&self.right).map(row).collect(),
            cones: call.programs.cones.iter().map(cone).collect(),
        }
    }

    /// An answer's dual residuals with the sizes of their terms, both without the objective's
    /// factor, and its primal residuals at the multipliers' prices.
    pub fn residuals(&self, x: &[f64], s: &[f64], z: &[f64]) -> (Vec<f64>, Vec<f64>, f64) {
        let mut dual = self.cost.clone();
        let mut sizes: Vec<f64> = dual.iter().map(|cost| cost.abs()).collect();
        let mut add =
            |j: usize, term: f64| (dual[j], sizes[j]) = (dual[j] + term, sizes[j] + term.abs());
        let mut primal: Vec<f64> = s.iter().zip(&self.right).map(|(s, b)| s - b).collect();
        for j in 0..x.len() {
            let column = |matrix: &CscMatrix<f64>| matrix.colptr[j]..matrix.colptr[j + 1];
            for (i, value) in
                column(&self.matrix).map(|k| (self.matrix.rowval[k], self.matrix.nzval[k]))
            {
                add(j, value * z[i]);
                primal[i] += value * x[j];
            }
            for (i, value) in
                column(&self.hessian).map(|k| (self.hessian.rowval[k], self.hessian.nzval[k]))
            {
                add(i, value * x[j]);
                add(j, if i == j { 0.0 } else { value * x[i] });
            }
        }
        if self.factor > 0.0 {
            dual.iter_mut().chain(&mut sizes).for_each(|entry| *entry /= self.factor);
        }
        (dual, sizes, dense::sum(&primal, z, |r, z| (r * z).abs()))
    }
}
