//! Gaussian elimination of a sparse matrix: singletons first, and then by Markowitz's rule with
//! threshold pivoting (Suhl and Suhl, ORSA Journal on Computing 2, 1990).

use std::mem::take;

use super::vectors::{Entry, Vectors};

pub(super) const NONE: u32 = u32::MAX;
/// A pivot is at least this share of the largest entry in its row, and at least `SINGULAR`.
const THRESHOLD: f64 = 0.1;
const SINGULAR: f64 = 1e-11;
/// The search for a pivot ends after this many rows and columns that have one.
const SEARCHED: usize = 4;

/// The caller fills `columns`. Pivots are numbered in the order of elimination.
#[derive(Default)]
pub(super) struct Elimination {
    pub columns: Vectors,
    /// Each pivot's row, column and value.
    pub pivots: Vec<(u32, u32, f64)>,
    /// Each row's and column's pivot, or `NONE`.
    pub of_row: Vec<u32>,
    pub of_column: Vec<u32>,
    /// By pivot: its multipliers by row, and the rest of its row by column.
    pub lower: Vectors,
    pub upper: Vectors,
    pub work: usize,
    rows: Vectors,
    /// The entries that are left in each row and column.
    row_counts: Vec<u32>,
    column_counts: Vec<u32>,
    singletons: Vec<u32>,
    /// What the singletons leave. A column's list may still name rows that are eliminated.
    kernel_rows: Vec<Vec<Entry>>,
    kernel_columns: Vec<Vec<u32>>,
    row_buckets: Buckets,
    column_buckets: Buckets,
    /// By column, its place in the pivot row.
    places: Vec<u32>,
    met: Vec<bool>,
}

impl Elimination {
    /// Rows and columns that make the matrix singular are left without a pivot.
    pub fn run(&mut self, height: usize) {
        let width = self.columns.count();
        self.rows.transpose(&self.columns, height);
        self.pivots.clear();
        self.lower.clear();
        self.upper.clear();
        for (places, length) in [(&mut self.of_row, height), (&mut self.of_column, width)] {
            places.clear();
            places.resize(length, NONE);
        }
        self.work = 10 * (self.columns.entries.len() + height);
        self.take_column_singletons();
        if self.pivots.len() < height.min(width) {
            self.take_row_singletons();
        }
        if self.pivots.len() < height.min(width) {
            self.load_kernel();
            while let Some((row, column)) = self.search() {
                self.eliminate(row, column);
            }
        }
    }

    #[inline(always)]
    fn record(&mut self, row: u32, column: u32, value: f64) {
        self.of_row[row as usize] = self.pivots.len() as u32;
        self.of_column[column as usize] = self.pivots.len() as u32;
        self.pivots.push((row, column, value));
        self.lower.end_vector();
        self.upper.end_vector();
    }

    fn take_column_singletons(&mut self) {
        self.column_counts.clear();
        self.column_counts
            .extend((0..self.columns.count()).map(|j| self.columns.vector(j).len() as u32));
        self.singletons.clear();
        self.singletons.extend((0..).zip(&self.column_counts).filter(|c| *c.1 == 1).map(|c| c.0));
        let mut next = 0;
        while let Some(&column) = self.singletons.get(next) {
            next += 1;
            let mut entries = self.columns.vector(column as usize).iter();
            let open = entries.find(|entry| self.of_row[entry.0 as usize] == NONE);
            let Some(&(row, value)) = open.filter(|entry| entry.1.abs() > SINGULAR) else {
                continue;
            };
            for &(j, entry) in
                self.rows.vector(row as usize).iter().filter(|entry| entry.0 != column)
            {
                self.upper.entries.push((j, entry));
                self.column_counts[j as usize] -= 1;
                if self.column_counts[j as usize] == 1 {
                    self.singletons.push(j);
                }
            }
            self.record(row, column, value);
        }
    }

    /// A row that is left has no entry in a column singleton, so its count is still its length.
    fn take_row_singletons(&mut self) {
        let count =
            |i: usize| if self.of_row[i] == NONE { self.rows.vector(i).len() as u32 } else { 0 };
        self.row_counts.clear();
        self.row_counts.extend((0..self.rows.count()).map(count));
        self.singletons.clear();
        self.singletons.extend((0..).zip(&self.row_counts).filter(|c| *c.1 == 1).map(|c| c.0));
        let mut next = 0;
        while let Some(&row) = self.singletons.get(next) {
            next += 1;
            let mut entries = self.rows.vector(row as usize).iter();
            let open = entries.find(|entry| self.of_column[entry.0 as usize] == NONE);
            let Some(&(column, value)) = open.filter(|entry| entry.1.abs() > SINGULAR) else {
                continue;
            };
            for &(i, entry) in self.columns.vector(column as usize) {
                if i != row && self.of_row[i as usize] == NONE {
                    self.lower.entries.push((i, entry / value));
                    self.row_counts[i as usize] -= 1;
                    if self.row_counts[i as usize] == 1 {
                        self.singletons.push(i);
                    }
                }
            }
            self.record(row, column, value);
        }
    }

    fn load_kernel(&mut self) {
        let (height, width) = (self.of_row.len(), self.of_column.len());
        self.kernel_rows.resize_with(height.max(self.kernel_rows.len()), Vec::new);
        self.kernel_columns.resize_with(width.max(self.kernel_columns.len()), Vec::new);
        self.row_buckets.reset(height, width);
        self.column_buckets.reset(width, height);
        self.places.resize(width, NONE);
        for i in (0..height).filter(|&i| self.of_row[i] == NONE) {
            let open = self.rows.vector(i).iter().filter(|e| self.of_column[e.0 as usize] == NONE);
            self.kernel_rows[i].clear();
            self.kernel_rows[i].extend(open);
            self.row_buckets.insert(i, self.kernel_rows[i].len());
        }
        for j in (0..width).filter(|&j| self.of_column[j] == NONE) {
            let rows = self.columns.vector(j).iter().map(|entry| entry.0);
            self.kernel_columns[j].clear();
            self.kernel_columns[j].extend(rows.filter(|&i| self.of_row[i as usize] == NONE));
            self.column_counts[j] = self.kernel_columns[j].len() as u32;
            self.column_buckets.insert(j, self.kernel_columns[j].len());
        }
    }

    /// The acceptable pivot that is likely to cause the least fill, among the shortest vectors.
    fn search(&mut self) -> Option<(usize, usize)> {
        let least_pivot = |row: &[Entry]| {
            row.iter().fold(SINGULAR, |least, entry| least.max(THRESHOLD * entry.1.abs()))
        };
        let (mut best, mut least_fill, mut searched) = (None, usize::MAX, 0);
        let (height, width) = (self.of_row.len(), self.of_column.len());
        for count in 1..=height.max(width) - self.pivots.len() {
            for j in self.column_buckets.members(count) {
                self.kernel_columns[j].retain(|&i| self.of_row[i as usize] == NONE);
                for &i in &self.kernel_columns[j] {
                    let row = &self.kernel_rows[i as usize];
                    let fill = (count - 1) * (row.len() - 1);
                    self.work += row.len();
                    if fill < least_fill {
                        let least = if count == 1 { SINGULAR } else { least_pivot(row) };
                        if row.iter().any(|entry| entry.0 as usize == j && entry.1.abs() >= least) {
                            (best, least_fill) = (Some((i as usize, j)), fill);
                        }
                    }
                }
                searched += usize::from(best.is_some());
                if searched >= SEARCHED || least_fill <= (count - 1) * (count - 1) {
                    return best;
                }
            }
            for i in self.row_buckets.members(count) {
                let least = least_pivot(&self.kernel_rows[i]);
                for &(j, _) in self.kernel_rows[i].iter().filter(|entry| entry.1.abs() >= least) {
                    let fill = (count - 1) * (self.column_counts[j as usize] as usize - 1);
                    if fill < least_fill {
                        (best, least_fill) = (Some((i, j as usize)), fill);
                    }
                }
                searched += usize::from(best.is_some());
                if searched >= SEARCHED || least_fill <= count * (count - 1) {
                    return best;
                }
            }
        }
        best
    }

    fn eliminate(&mut self, row: usize, column: usize) {
        let remove = |entries: &mut Vec<Entry>| {
            let place = entries.iter().position(|entry| entry.0 as usize == column);
            place.map_or(0.0, |place| entries.swap_remove(place).1)
        };
        let (mut own, below) =
            (take(&mut self.kernel_rows[row]), take(&mut self.kernel_columns[column]));
        self.row_buckets.remove(row, own.len());
        self.column_buckets.remove(column, self.column_counts[column] as usize);
        let pivot = remove(&mut own);
        for (place, &(j, _)) in (0..).zip(&own) {
            self.places[j as usize] = place;
            self.column_buckets.remove(j as usize, self.column_counts[j as usize] as usize);
            self.column_counts[j as usize] -= 1;
        }
        self.met.resize(own.len(), false);
        for &i in below.iter().filter(|&&i| i as usize != row && self.of_row[i as usize] == NONE) {
            let entries = &mut self.kernel_rows[i as usize];
            self.row_buckets.remove(i as usize, entries.len());
            let multiple = remove(entries) / pivot;
            self.lower.entries.push((i, multiple));
            for (j, value) in entries.iter_mut() {
                if let Some(&(_, entry)) = own.get(self.places[*j as usize] as usize) {
                    *value -= multiple * entry;
                    self.met[self.places[*j as usize] as usize] = true;
                }
            }
            for (&(j, entry), met) in own.iter().zip(&mut self.met) {
                if !take(met) {
                    entries.push((j, -multiple * entry));
                    self.kernel_columns[j as usize].push(i);
                    self.column_counts[j as usize] += 1;
                }
            }
            self.work += 10 + 2 * (entries.len() + own.len());
            self.row_buckets.insert(i as usize, entries.len());
        }
        for &(j, _) in &own {
            self.places[j as usize] = NONE;
            self.column_buckets.insert(j as usize, self.column_counts[j as usize] as usize);
        }
        self.upper.entries.extend(own.iter().filter(|entry| entry.1 != 0.0));
        self.record(row as u32, column as u32, pivot);
        self.work += 50;
        (self.kernel_rows[row], self.kernel_columns[column]) = (own, below);
    }
}

/// Rows or columns by their number of entries, in doubly linked lists.
#[derive(Default)]
struct Buckets {
    first: Vec<u32>,
    /// By vector: the one before and the one after.
    links: Vec<(u32, u32)>,
}

impl Buckets {
    fn reset(&mut self, vectors: usize, longest: usize) {
        self.first.clear();
        self.first.resize(vectors.max(longest) + 1, NONE);
        self.links.resize(vectors, (NONE, NONE));
    }

    fn insert(&mut self, vector: usize, count: usize) {
        let next = std::mem::replace(&mut self.first[count], vector as u32);
        self.links[vector] = (NONE, next);
        if let Some(links) = self.links.get_mut(next as usize) {
            links.0 = vector as u32;
        }
    }

    fn remove(&mut self, vector: usize, count: usize) {
        let (before, after) = self.links[vector];
        match self.links.get_mut(before as usize) {
            Some(links) => links.1 = after,
            None => self.first[count] = after,
        }
        if let Some(links) = self.links.get_mut(after as usize) {
            links.0 = before;
        }
    }

    fn members(&self, count: usize) -> impl Iterator<Item = usize> + '_ {
        let known = |vector: u32| (vector != NONE).then_some(vector as usize);
        std::iter::successors(known(self.first[count]), move |&vector| known(self.links[vector].1))
    }
}
